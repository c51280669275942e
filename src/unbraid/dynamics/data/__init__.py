"""Signals as users bring them: their shapes, their clocks, and their split into records."""
