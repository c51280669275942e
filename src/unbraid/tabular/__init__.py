"""What samples need around the search: outliers, a check of gradients, scales and baselines."""
