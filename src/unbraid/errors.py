"""What unbraid raises on purpose, and its warnings."""


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the place."""


class ToleranceWarning(UserWarning):
    """No model met `tol`. The result has the status "missed", and holds the best one found."""


class JacobianWarning(UserWarning):
    """The Jacobians of some samples disagree with their values. The message says where."""


def missing_extra(package: str, extra: str) -> ImportError:
    return ImportError(
        f"this needs {package}, which is not installed; in a clone of unbraid, run: "
        f"pip install '.[{extra}]'"
    )
