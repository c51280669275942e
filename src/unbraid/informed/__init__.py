"""Fits under what the user knows: monotone and periodic inputs, labels and counts."""
