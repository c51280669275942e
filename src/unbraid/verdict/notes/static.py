"""Notes on a model from `decouple` or `decouple_blocks`."""

from unbraid.functions.text import format_count, format_list
from unbraid.verdict.notes import Note


class FixedInputs(Note):
    inputs: tuple[str, ...]

    def __str__(self) -> str:
        return f"The model holds only at the one sampled value of {', '.join(self.inputs)}."


class PiIsAVariable(Note):
    template = "pi is a variable here. For the constant, list the inputs: f(x, y) = ..."


class NameLikeAProduct(Note):
    left: str
    right: str
    template = "{left}{right} is one variable. For a product, write {left}*{right}."


class RoundedCoefficients(Note):
    template = (
        "The coefficients seem to be rounded, and the error is no more than that explains. "
        "If they are exact, give a small tol."
    )


class UnequalCoefficients(Note):
    holds_on_unit_box: bool

    def __str__(self) -> str:
        where = "near the range shown, not from -1 to 1"
        if self.holds_on_unit_box:
            where = "for inputs of about size 1"
        return (
            f"The coefficients are very unequal, and the model holds only {where}. "
            "Give bounds to choose."
        )


class DegreeTooLow(Note):
    needed: int
    parts: str = "branches"
    template = "An exact model needs {parts} of degree {needed}."


class RankTooLow(Note):
    needed: int
    template = "An exact model needs at least {needed} branches."


class ReachedMaxRank(Note):
    max_rank: int
    template = "The search ended at max_rank = {max_rank}."


class SpareRank(Note):
    asked: int
    rank: int
    template = "Rank {asked} was more than needed: {rank} is enough."


class CoarseData(Note):
    rounding: float
    template = (
        "The data vary little beside their level, so rounding alone leaves an error near "
        "{rounding:.0e}. Centre the inputs and the outputs to do better."
    )


class BiasedGradients(Note):
    outputs: tuple[str, ...]

    def __str__(self) -> str:
        names = format_list(self.outputs)
        return f"The gradients of {names} have a steady bias, which the fit allows for."


class UnexplainedMisfit(Note):
    chi_square: float
    expected: float
    template = (
        "The covariance does not explain the misfit: chi-square is {chi_square:.3g}, where about "
        "{expected} is expected. The model has too few branches or the covariance is too small, "
        "and so are the standard errors."
    )


class LargeTailError(Note):
    error: float
    template = (
        "Rare new points past the ends of the branches may raise the error to about {error:.0e}. "
        "Check them with model.outside, or sample nearer the corners."
    )


class DegreeUnsettled(Note):
    highest: int
    template = (
        "No polynomial was fitted of a degree above {highest}; "
        "if the function has one, give the degree, and the sizes or more samples."
    )


class BlocksTooLarge(Note):
    sizes: tuple[int, ...]

    def __str__(self) -> str:
        return f"It splits into blocks of sizes {list(self.sizes)}, but those are too large to fit."


class BlockStructure(Note):
    """What the search for the finest blocks found, given the user's `degree` and `tol`."""

    sizes: tuple[int, ...]
    is_exact: bool
    degree: int | None
    tol: float | None

    def __str__(self) -> str:
        sizes = format_list(map(str, self.sizes))
        if len(self.sizes) < 2 and not self.is_exact:
            return (
                "No split was found. The error is noise, or else the function needs a higher "
                "degree."
            )
        if not self.sizes:
            return "The function is constant."
        if len(self.sizes) == 1:
            variables = format_count(self.sizes[0], "variable")
            found = f"The function does not split: it is one block of {variables}."
            advice = "Blocks that share directions may still fit; for those, give sizes."
            return f"{found} {advice}" if self.sizes[0] > 1 else found
        if self.is_exact:
            return f"The blocks have sizes {sizes}, and none of them splits further."
        if self.tol:
            return f"The function splits into blocks of sizes {sizes}, within tol."
        if self.degree:
            return f"At this degree, the blocks have sizes {sizes}."
        return (
            f"The function splits into blocks of sizes {sizes}, if the error is noise; for exact "
            "blocks only, give a small tol."
        )


class StructureWithinBounds(Note):
    template = (
        "This is how it looks within the bounds. Very narrow or distant ones hide its structure."
    )


class LinearBlocksAdded(Note):
    template = "Blocks of degree 1 were added, for what is only linear."


class QuadraticBlocksMix(Note):
    template = "Purely quadratic parts split in many ways, and this is only one of them."


class LinearBlocksMix(Note):
    template = "Some blocks are purely linear. Their directions can trade with the others'."


class DefaultMethodMayDoBetter(Note):
    template = (
        'The default, method="auto", may do better: it fits the branches and the factors together.'
    )


class FittedAsWide(Note):
    template = (
        "The layer is wide, so it was fitted without the search for zeros in V and for outliers, "
        "and without the held-out rows. It has no standard errors."
    )


class FewerFitAsWell(Note):
    asked: int
    found: int
    template = "The rank is {found}, since {asked} branches fit no better."
