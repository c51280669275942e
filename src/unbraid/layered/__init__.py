"""The search for smooth models of two layers, and the result of any layered model."""
