"""Numerical tools that know nothing of tensors or decoupling."""
