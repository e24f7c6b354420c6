"""One check a file, and the verdict."""
