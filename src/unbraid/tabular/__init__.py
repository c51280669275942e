"""The steps around the search for samples: outliers, a check of gradients, scales, baselines."""
