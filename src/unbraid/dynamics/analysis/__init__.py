"""A plant at its operating points: equilibria, rest, linearisations and their modes."""
