"""Runs under Lightning: modules, trainer, callbacks, TensorBoard, run folders and config files."""
