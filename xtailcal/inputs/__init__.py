"""Roles, units, thresholds, strata and pairing: all that is checked before data is read."""
