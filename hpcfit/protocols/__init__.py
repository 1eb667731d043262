"""What an electrophysiologist does to a tissue to measure it, done to a model."""
