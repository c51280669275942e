"""Projection pursuit with P-splines or polynomials, for data that no model fits exactly."""
