"""Job files, the run directory, checkpoints and results."""
