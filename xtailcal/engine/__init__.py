"""Runs statistics over chunks, knowing none by name. It is the only stage that builds graphs."""
