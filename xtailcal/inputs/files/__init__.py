"""Opening files, joining those of a glob, and cutting them into chunks."""
