"""Which stages suit which data, and the tuned numbers that they run with."""
