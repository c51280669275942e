"""The verdict on a model: its error, status, uniqueness and uncertainty, and their display."""
