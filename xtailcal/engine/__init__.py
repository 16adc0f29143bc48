"""Chunk, combine, finalise: the only stage that builds dask graphs."""
