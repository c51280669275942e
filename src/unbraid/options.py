"""The values that a named option may take, for the library and the command alike."""

from typing import Literal

BasisName = Literal["auto", "polynomial", "spline"]
