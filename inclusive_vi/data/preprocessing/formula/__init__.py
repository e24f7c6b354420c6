"""From a formula and a table to the tensors of `models.Formula`."""
