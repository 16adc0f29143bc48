"""A result as one HTML file, for readers who will never run the package."""
