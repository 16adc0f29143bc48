"""The kinds of forecast, one to a file, behind the protocol in `_base`."""
