"""The correction and the verdict of an encoder, row by row."""
