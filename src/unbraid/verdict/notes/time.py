"""Notes on the sample time of a dynamic model."""

from collections.abc import Iterable

from unbraid.verdict.notes import Note


class SampleTimeSource(Note):
    dt: float
    unit: str  # "" if it is not known
    source: str  # "" if the user gave the sample time

    def __str__(self) -> str:
        origin = f"from {self.source}" if self.source else "as given"
        return f"The sample time is {self.dt:.7g} {self.unit}".rstrip() + f", {origin}."


class SampleTimeOverruled(Note):
    dt: float
    found: str  # as in "0.4 s in column time"
    template = (
        "The sample time was given as {dt:.7g}, but it is {found}. Unless only the units "
        "differ, the model's time constants are wrong."
    )


def time_unit_in(notes: Iterable[Note]) -> str:
    """Return the unit of the sample time that a result's notes give, or "" if they give none."""
    return next((note.unit for note in notes if isinstance(note, SampleTimeSource)), "")
