"""Lowers a model to a small program, and prints that for other languages and packages."""
