"""Updates on batches that a DataLoader gives, with the optimiser and the loop left to the caller."""
