"""Where waves live, and how that space splits over devices."""
