"""What plain CF says: roles, times, labels, units and how numbers are stored."""
