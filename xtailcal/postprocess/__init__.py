"""The forecasters of the case study: a smoothed ensemble, and EMOS."""
