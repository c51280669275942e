"""The one exception that unbraid raises on purpose."""


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the place."""
