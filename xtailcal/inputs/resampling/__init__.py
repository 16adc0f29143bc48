"""Bringing forecasts to the observations' places, and both sides to one period."""
