"""From a frame to tensors."""
