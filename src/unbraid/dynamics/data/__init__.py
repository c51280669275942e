"""Checks of the signals that users pass: their shapes, their time stamps and their records."""
