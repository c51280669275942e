"""What unbraid raises on purpose, and its warnings."""


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the place."""


class ToleranceWarning(UserWarning):
    """No model met `tol`. The result has the status "missed", and holds the best one found."""


class JacobianWarning(UserWarning):
    """The Jacobians of some samples disagree with their values. The message says where."""


class ReadWarning(UserWarning):
    """Reading left out what may be data, or had to guess, as when a frame lacks a model's names."""


class RepeatabilityWarning(UserWarning):
    """A function gave different answers at the same point. The message names the likely cause."""


class MissingExtra(ImportError):
    """An optional package is needed. The message has the command that installs it."""


def missing_extra(package: str, extra: str) -> ImportError:
    return MissingExtra(
        f"this needs {package}, which is not installed; in a clone of unbraid, run: "
        f"pip install '.[{extra}]'"
    )
