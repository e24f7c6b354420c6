"""What a user extends for a time series."""
