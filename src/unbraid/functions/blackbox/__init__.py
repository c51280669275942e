"""Sampling of a function that can only be called: plain Python, PyTorch or JAX."""
