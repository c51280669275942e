"""The one exception that unbraid raises on purpose, and its warning."""


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the place."""


class ToleranceWarning(UserWarning):
    """No model met `tol`. The result has the status "missed", and holds the best one found."""
