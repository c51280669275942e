"""Follows a model's state along measured outputs, and forecasts from it."""
