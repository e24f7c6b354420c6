"""Every use of a private part of torch. `tests/torch_internals` names each one that a new version changes."""
