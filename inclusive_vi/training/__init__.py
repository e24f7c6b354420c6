"""The warm start, the update, stopping, Lightning and checkpoints."""
