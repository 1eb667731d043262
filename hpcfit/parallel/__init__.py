"""The device layout, members x domain, and what its devices can hold."""
