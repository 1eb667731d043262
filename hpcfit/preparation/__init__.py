"""What can be told from a recording before any simulation."""
