import pytest

from unbraid import decouple


class Bar:
    def __init__(self, total):
        self.total, self.n, self.text = total, 0, ""

    def update(self, steps):
        self.n += steps

    def set_postfix_str(self, text, refresh):
        self.text = text


@pytest.mark.parametrize("total", [None, 100])
def test_a_users_bar_advances(known, total):
    bar, seen = Bar(total), []
    for progress in (bar, seen.append):
        decouple(known["quadratic"][0], progress=progress)
    assert bar.n == (total or len(seen))
    assert bar.text.startswith("rank 2, error")
    shares = [state.spent for state in seen]
    assert shares == sorted(shares)
    assert 0 < shares[-1] <= 1


def test_true_writes_to_standard_error(cubics, capsys):
    decouple(cubics, progress=True)
    shown = capsys.readouterr()
    assert (shown.out, shown.err[:18]) == ("", "Decoupling: rank 2")
