"""Compiled time steps, generated from a model's definition."""
