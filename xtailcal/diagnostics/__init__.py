"""Ratios, distances, intervals and tests, as pure functions of tallies."""
