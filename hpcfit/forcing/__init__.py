"""What acts on a tissue from outside: stimuli, pacing and foci."""
