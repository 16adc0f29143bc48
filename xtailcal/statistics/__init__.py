"""One file for each statistic: its sums, the kernel that adds to them, and its variables."""
