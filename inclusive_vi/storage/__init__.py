"""Stored files, their format, and matching a stored fit to its data and parts."""
