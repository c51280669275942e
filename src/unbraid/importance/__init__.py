"""Which inputs and which branches matter: Sobol indices, the active subspace, and effects."""
