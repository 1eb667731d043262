"""The run directory, and the driver that advances work in it."""
