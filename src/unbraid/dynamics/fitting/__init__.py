"""Fits a dynamic model by the error of its free run (output error)."""
