"""Fits the parameters of any chain of layers, under a likelihood, priors and constraints."""
