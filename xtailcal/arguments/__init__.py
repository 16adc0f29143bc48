"""The arguments of one call, resolved into its cases before any value is read."""
