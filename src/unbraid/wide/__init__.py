"""Fits layers with many inputs, branches and outputs, at a cost that is linear in their size."""
