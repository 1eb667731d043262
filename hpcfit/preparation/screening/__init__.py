"""Finds what in a camera's movie is not the tissue's signal, before anything is measured."""
