"""Corrected draws, their budget, the checks on them and the verdict."""
