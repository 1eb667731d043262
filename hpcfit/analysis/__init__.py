"""Measurements and pictures of voltage movies."""
