"""A model for use elsewhere: as source code, as LaTeX, in SymPy and in PyTorch."""
