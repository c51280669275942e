"""CP decomposition of three-way arrays. Knows nothing of decoupling."""
