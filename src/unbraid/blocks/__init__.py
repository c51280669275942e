"""Partial decoupling: the smallest groups of variables that stay coupled."""
