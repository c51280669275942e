"""The default solver: scaling, the objective, starts and the search."""
