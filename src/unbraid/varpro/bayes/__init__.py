"""Fits under Gaussian priors: the posterior, its predictions, and its finished splines."""
