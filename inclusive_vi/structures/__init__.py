"""One file for each structure of model: its problem, its rungs, and the fit that users are given."""
