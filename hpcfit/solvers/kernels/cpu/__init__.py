"""Runge-Kutta kernels for CPUs, generated as C++ from a model's definition."""
