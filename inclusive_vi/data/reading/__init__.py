"""From a file to a tidy frame."""
