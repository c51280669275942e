"""How each kind of model holds the past: its linear starts, and its changes of order."""
