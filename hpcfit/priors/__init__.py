"""Networks that know what a model's waves look like, and their training."""
