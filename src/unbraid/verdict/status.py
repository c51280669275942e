"""The sentence by which `fit_narx` learns that its search ran out of work."""

from unbraid.verdict.notes.status import OutOfWork

OUT_OF_WORK = str(OutOfWork())
