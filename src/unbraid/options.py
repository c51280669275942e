"""The values of named options that several modules share."""

from typing import Literal

# Dynamic fits have branch shapes of their own, so they take only these of `model.basis.BASES`.
DynamicBasisName = Literal["auto", "polynomial", "spline"]
