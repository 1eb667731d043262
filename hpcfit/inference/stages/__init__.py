"""The steps of a fit, each with a typed state."""
