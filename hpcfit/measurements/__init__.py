"""What an instrument records of a tissue, and the recordings themselves."""
