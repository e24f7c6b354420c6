"""What a user extends, and the batched density that the algorithms see."""
