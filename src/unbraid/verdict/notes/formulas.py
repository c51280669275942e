"""Notes on the search for a formula."""

from unbraid.functions.text import format_list
from unbraid.verdict.notes import Note


class NoLawFound(Note):
    """The search found no short formula that leaves only noise in these outputs."""

    outputs: tuple[str, ...]

    def __str__(self) -> str:
        return f"No short formula was found for {format_list(self.outputs)}."


class GroupsFound(Note):
    """An output over a product of powers depends only on a few other such products."""

    output: str
    prefactor: str
    groups: tuple[str, ...]

    def __str__(self) -> str:
        factor = "" if self.prefactor == "1" else f"({self.prefactor}) times "
        kind = "groups" if len(self.groups) > 1 else "group"
        return (
            f"{self.output} is {factor}a function of the dimensionless {kind} "
            f"{'; '.join(self.groups)}."
        )
