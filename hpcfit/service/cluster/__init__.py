"""Slurm, containers, and the processes of one fit."""
