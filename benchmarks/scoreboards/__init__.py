"""Scores on real and simulated tables and on dynamic systems, with no options."""
