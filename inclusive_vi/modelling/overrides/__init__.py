"""How torch behaves while a model's code runs: in that thread only, and for that long only."""
