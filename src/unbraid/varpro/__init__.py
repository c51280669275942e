"""Variable projection: least squares for W g(V^T u), with the branches eliminated."""
