"""The ladder from q to checked draws, and its rungs."""
