import pickle
from dataclasses import FrozenInstanceError, fields, replace
from string import Formatter

import pytest

from unbraid import Status, ToleranceWarning, decouple
from unbraid.functions.frozen import replace_fields
from unbraid.laws.limits import with_status
from unbraid.verdict.notes import Note, Text, dynamics, laws, static, status, tables
from unbraid.verdict.outcome import split_notes, warn_and_mark_stop, with_notes

KINDS = [
    kind
    for module in (dynamics, laws, static, status, tables)
    for kind in vars(module).values()
    if isinstance(kind, type) and issubclass(kind, Note) and kind is not Note
]


@pytest.fixture
def missed(cubics):
    with pytest.warns(ToleranceWarning, match="No model found meets tol = 0.001"):
        return decouple(cubics, 1, tol=1e-3)


def as_in_an_older_pickle(result):
    state, old = result.__getstate__() | {"notes": result.notes}, object.__new__(type(result))
    del state["typed_notes"]
    old.__setstate__(state)
    return old


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind.__str__ is Note.__str__])
def test_a_template_uses_just_the_facts_of_its_note(kind):
    used = {name.split(".")[0] for _, name, _, _ in Formatter().parse(kind.template) if name}
    assert used == {field.name for field in fields(kind)}


def test_notes_are_immutable_values():
    note = static.RankTooLow(2)
    assert note == pickle.loads(pickle.dumps(note)) != static.ReachedMaxRank(2)
    with pytest.raises(FrozenInstanceError):
        note.needed = 3


def test_users_get_plain_sentences(missed):
    result = with_notes(missed, "As {given}.")
    first, *rest = result.typed_notes
    assert (type(first), first.tol) == (status.MissedTolerance, 1e-3)
    assert rest == [static.RankTooLow(2), Text("As {given}.")]
    assert result.notes[1:] == ("An exact model needs at least 2 branches.", "As {given}.")
    assert {type(note) for note in result.notes} == {str}
    assert pickle.loads(pickle.dumps(result)) == result


@pytest.mark.parametrize("stop", [None, "max_time"])
def test_the_sentences_of_an_older_pickle_keep_their_roles(missed, stop):
    result = warn_and_mark_stop(missed, stop) if stop else missed
    old = as_in_an_older_pickle(result)
    assert (old.notes, str(old)) == (result.notes, str(result))
    assert split_notes(old) == ([old.notes[0]], list(old.notes[1:]))
    met = with_status(
        replace_fields(old, provenance=replace(old.provenance, tol=9)), Status.APPROXIMATE
    )
    assert met.notes == tuple(note for note in old.notes if note != missed.notes[0])


def test_a_note_is_not_taken_for_another_by_its_text(missed):
    result = with_notes(missed, missed.notes[0])
    loose = replace_fields(result, provenance=replace(result.provenance, tol=9))
    assert with_status(loose, Status.APPROXIMATE).notes == result.notes[1:]
