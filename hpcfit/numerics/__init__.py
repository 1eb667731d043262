"""Array shapes, loops and adjoints that every layer builds on."""
