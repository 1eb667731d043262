"""Voltage movies: the type, its readers, and the conditioning of camera data."""
