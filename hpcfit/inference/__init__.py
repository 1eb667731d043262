"""Finds parameters and states. It reads no files, and takes its tuned numbers from the recipes."""
