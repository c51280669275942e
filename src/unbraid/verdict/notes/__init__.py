"""The notes on a result, as typed values. Only this package turns them into sentences.

Code tells notes apart by their class and their attributes, and never by their text.
"""

from dataclasses import dataclass
from typing import dataclass_transform

from unbraid.verdict.terms import Status


@dataclass_transform(frozen_default=True)
class Note:
    """Something that the user should know about a result. `str(note)` is the sentence.

    Each subclass becomes a frozen dataclass whose fields are the facts. It either sets `template`,
    which is formatted with those fields, or defines `__str__`.
    """

    template: str
    explains: Status | None = None  # the status for which this note is the reason
    is_hazard: bool = False  # whether it is also issued as a warning
    is_finding: bool = False  # whether a report shows it in its section on trust
    names_branches: bool = False  # if so, it is dropped when the branches are renumbered

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True)(cls)

    def __str__(self) -> str:
        return self.template.format_map(vars(self))


class Text(Note):
    """A note that arrives as a finished sentence, from a sampler or from an older pickle."""

    sentence: str
    explains: Status | None = None
    is_hazard: bool = False
    names_branches: bool = False
    template = "{sentence}"


def as_note(note: Note | str) -> Note:
    """Return the note itself, or a sentence wrapped as `Text`."""
    return note if isinstance(note, Note) else Text(note)
