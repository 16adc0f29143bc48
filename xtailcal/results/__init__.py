"""Labelled results: what each method computes, how it is saved, and its summary."""
