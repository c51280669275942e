"""The lags or states of each kind of model: its linear starts, and its changes of order."""
