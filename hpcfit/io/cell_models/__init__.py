"""Cell models from files: CellML and Myokit's, which are data, and Python's, which are code."""
