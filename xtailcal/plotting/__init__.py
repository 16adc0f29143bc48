"""Figures. This stage reads results only."""
