"""The files that cameras' and microscopes' own programs write."""
