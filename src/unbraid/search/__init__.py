"""Model selection that knows no kind of model: the budget, the driver and its stages."""
