"""The values of named options, shared by the library and the command line."""

from typing import Literal

BasisName = Literal["auto", "polynomial", "spline"]
