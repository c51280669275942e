"""The search for the fewest branches that fit a function exactly."""
