"""The method of Dreesen, Ishteva and Schoukens (arXiv 1410.4060), one function for each step.

`decouple(..., method="cpd")` runs these steps in turn. The Jacobian tensor is n x m x N, as in the
paper; points and values have the sample first, as everywhere else.
"""

from unbraid.classical.comparison import Match, coefficient_error, match
from unbraid.classical.decomposition import (
    CPD,
    cpd,
    find_rank,
    jacobian_tensor,
    operating_points,
    rank_bound,
)
from unbraid.classical.reconstruction import (
    block_vandermonde,
    integrate_branches,
    minimum_points,
    solve_branches,
)
from unbraid.classical.uniqueness import (
    kruskal_condition,
    kruskal_rank,
    simplified_kruskal_condition,
)

__all__ = [
    "CPD",
    "Match",
    "block_vandermonde",
    "coefficient_error",
    "cpd",
    "find_rank",
    "integrate_branches",
    "jacobian_tensor",
    "kruskal_condition",
    "kruskal_rank",
    "match",
    "minimum_points",
    "operating_points",
    "rank_bound",
    "simplified_kruskal_condition",
    "solve_branches",
]
