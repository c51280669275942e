"""Exact models of sparse polynomials, built from their terms as one would by hand."""
