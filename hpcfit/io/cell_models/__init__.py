"""Cell models from files: CellML and Myokit's, which are data, and Python's, which are code."""

SUFFIXES = (".cellml", ".xml", ".mmt", ".py")


def names_a_file(model: str) -> bool:
    return model.lower().endswith(SUFFIXES)


def is_code(model: str) -> bool:
    return model.lower().endswith(".py")
