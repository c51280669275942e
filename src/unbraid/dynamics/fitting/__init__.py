"""The search for a dynamic model: its order, its branches, and the verdict on it."""
