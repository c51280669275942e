"""The exceptions and warnings that unbraid issues."""

import inspect
import warnings


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the place."""


class ToleranceWarning(UserWarning):
    """No model met `tol`. The result has the status "missed", and holds the best one found."""


class JacobianWarning(UserWarning):
    """The Jacobians of some samples disagree with their values. The message says where."""


class ReadWarning(UserWarning):
    """Reading skipped possible data, or had to guess, as when a frame lacks a model's names."""


class RepeatabilityWarning(UserWarning):
    """A function gave different answers at the same point. The message names the likely cause."""


class MissingExtra(ImportError):
    """An optional package is needed. The message has the command that installs it."""


def missing_extra(package: str, extra: str) -> ImportError:
    """Return the error that tells the user to install `extra` in order to get `package`."""
    return MissingExtra(
        f"this needs {package}, which is not installed; in a clone of unbraid, run: "
        f"pip install '.[{extra}]'"
    )


def warn_at_caller(message: str | Warning, category: type[Warning] | None = None) -> None:
    """Issue a warning that points at the nearest caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("unbraid."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
