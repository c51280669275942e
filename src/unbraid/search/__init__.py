"""Model selection for any kind of model: the budget, the driver and its stages."""
