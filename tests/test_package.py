import subprocess
import sys

import pytest

import unbraid


def printed(program):
    run = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    return run.stdout.split()


def test_only_what_is_used_is_imported():
    heavy = [
        "scipy.linalg",
        "scipy.optimize",
        "scipy.stats",
        "scipy.special",
        "joblib",
        "rich",
        "click",
    ]
    show = f"print([name for name in {heavy} if name in sys.modules] or '-')"
    solve = "unbraid.decouple(unbraid.Polynomial.parse('x*y'))"
    assert printed(f"import sys, unbraid; {show}; {solve}; {show}") == ["-", "['scipy.linalg']"]


def test_the_module_never_hides_the_function():
    assert printed("import unbraid.decouple; print(callable(unbraid.decouple))") == ["True"]


def test_every_public_name_is_there():
    names = {}
    exec("from unbraid import *", names)
    assert set(unbraid.__all__) <= set(names) & set(dir(unbraid))
    assert printed("import unbraid; print(unbraid.errors.InputError.__name__)") == ["InputError"]
    with pytest.raises(AttributeError, match="no attribute 'decuple'"):
        _ = unbraid.decuple
