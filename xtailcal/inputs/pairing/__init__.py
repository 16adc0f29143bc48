"""Matching forecasts with observations, and checking the match. It sees only plain CF."""
