"""Tests of the records and of a model's residuals, which say when it should not be trusted."""
