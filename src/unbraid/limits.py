"""Limits on the size of the input. Each is checked before the memory or the time is spent.

docs/inputs.md lists them for users.
"""

import math
import os
from contextlib import suppress

from unbraid.errors import InputError

# Tokens take about 50 bytes for each character.
FORMULA_CHARACTERS = 50_000_000
# Each level of brackets or powers takes up to six Python frames, and Python allows a thousand.
NESTING = 100
POWER = 1000  # the largest exponent
# Longer literals and exponents than any float needs would only cost time to convert.
LITERAL_LENGTH, LITERAL_EXPONENT = 500, 1000
COEFFICIENT_BITS = 20_000
# A million exact products of terms take about five seconds.
PRODUCTS, PRODUCTS_IN_ALL = 3_000_000, 30_000_000
TERMS = 3_000_000
# This counts exponents and coefficients together. Sorting them takes a few copies.
POLYNOMIAL_NUMBERS = 200_000_000

# This applies to a file that is read whole, or unpacked from an archive.
FILE_BYTES = 2_000_000_000
TABLE_NUMBERS = 250_000_000
# Each cell is a Python object of about 80 bytes.
TABLE_CELLS = 50_000_000
COLUMNS = 100_000
MODEL_BYTES = 200_000_000
# The layers of a model, the nesting of its formulas, and their terms and factors in all. Exported
# code must stay within the 200 nested brackets that Python can compile.
MODEL_LAYERS, MODEL_NESTING, MODEL_TERMS = 100, 16, 2000

_USE_ARRAYS = "pass memory-mapped arrays to unbraid.Samples instead"


def require_polynomial_size(terms: int, inputs: int, outputs: int) -> None:
    """Raise `InputError` if a polynomial of this size has too many terms or numbers to store."""
    if terms > TERMS or terms * (inputs + outputs) > POLYNOMIAL_NUMBERS:
        raise InputError(
            f"this polynomial is too large: it has {terms:,} terms in {inputs:,} inputs and "
            f"{outputs:,} outputs, and the limits are {TERMS:,} terms and "
            f"{POLYNOMIAL_NUMBERS:,} exponents and coefficients"
        )


def require_bytes(size: int, subject: str) -> None:
    """Raise `InputError` if `size` bytes exceed the limit. `subject` begins the message."""
    if size > FILE_BYTES:
        raise InputError(f"{subject} over {FILE_BYTES:,} bytes, which is the limit; {_USE_ARRAYS}")


def require_numbers(shape: tuple[int, ...], name: str) -> int:
    """Return the number of entries in an array of `shape`, or raise `InputError` if too many."""
    if (count := math.prod(shape)) > TABLE_NUMBERS:
        raise InputError(
            f"{name} has over {TABLE_NUMBERS:,} numbers, which is the limit; {_USE_ARRAYS}"
        )
    return count


class TooManySlopes(InputError):
    """The Jacobians of a function at all its points would not fit in the memory."""


def require_jacobian_room(entries: int, most: int | None = None) -> None:
    """Raise `TooManySlopes` if Jacobians with this many entries exceed `most`, or the memory."""
    # Sampling holds three copies at its peak.
    if (most is not None and entries > most) or 3 * 8 * entries > _memory():
        raise TooManySlopes(
            f"the Jacobians at all these points would take {8 * entries / 1e9:.3g} GB; pass "
            "jacobian=False or fewer points, or give the function itself to unbraid.decouple, "
            "which takes only a few Jacobians of a wide function"
        )


def _memory() -> float:
    """Return the bytes that this process may use at most, as far as the system says."""
    found = math.inf
    with suppress(AttributeError, ImportError, OSError, ValueError):
        found = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        import resource

        if (allowed := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            found = min(found, allowed)
    return found


def require_cells(count: int) -> None:
    """Raise `InputError` if a table has too many cells to hold as Python objects."""
    if count > TABLE_CELLS:
        raise InputError(
            f"a sheet, or a text table with more in it than plain numbers, may have at most "
            f"{TABLE_CELLS:,} cells; {_USE_ARRAYS}"
        )
