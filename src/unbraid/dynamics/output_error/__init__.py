"""The output-error fit of one dynamic model: its records, its free run and its derivatives."""
