"""Running under a scheduler: signals, several processes, Slurm and containers."""
