"""The warm start, the update and stopping."""
