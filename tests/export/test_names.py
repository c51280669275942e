"""A function's name either gives code that compiles and runs, or is refused with the cause."""

import builtins
import keyword
import re

import numpy as np
import pytest

import unbraid
from tests.helpers import OCTAVE, block_model, random_model, run_tool, spring
from unbraid import InputError

MODELS = {"branches": random_model(4, 3, 2, 3, linear=True), "blocks": block_model()}
POINT = [0.1, 0.2, 0.3, 0.4]
STRICT = ["-Wall", "-Wextra", "-pedantic", "-Werror"]
HEADERS = """assert complex ctype errno fenv inttypes iso646 locale math setjmp signal stdarg
    stdatomic stddef stdio stdlib string time uchar wchar wctype"""


def exported(model, target, names):
    """The code for each name that is not refused."""
    found = {}
    for name in sorted(names):
        try:
            found[name] = unbraid.export(model, target, name=name)
        except InputError as error:
            assert "reserves it: it is " in str(error)
    return found


def words_of(text):
    return set(re.findall(r"\b[A-Za-z][A-Za-z0-9_]{0,49}\b", text))


@pytest.mark.parametrize(
    ("target", "names", "cause"),
    [
        ("c", "exp sqrtf clogl printf time free NULL size_t stdin DBL_MAX", "C standard library"),
        ("c", "y1 gamma index alloca bzero", "built-in function"),
        ("c", "linux unix", "macro"),
        ("c", "typeof constexpr nullptr asm", "keyword of C"),
        ("c", "class new and xor co_await template", r"keyword of C\+\+"),
        ("c", "std", "namespace"),
        ("matlab", "endswitch unwind_protect end_try_catch endparfor", "keyword"),
        ("matlab", "size zeros isvector", "function that the exported code calls"),
        ("matlab", "unique disp fsolve", "may fail to replace"),
        ("numpy", "class None", "keyword"),
        ("numpy", "len range ValueError", "built-in"),
    ],
)
def test_a_refusal_names_its_cause(target, names, cause):
    for name in names.split():
        with pytest.raises(InputError, match=f"'{name}' cannot name the function.*{cause}"):
            unbraid.export(MODELS["branches"], target, name=name)


def test_names_that_only_resemble_reserved_ones_are_free():
    names = ["stress", "torque", "isotherm", "memory", "ENGINE", "SIGMA", "DBL_PENDULUM", "y2", "I"]
    names += ["filter", "step", "Exp", "exp_fit", "classic", "sun", "final", "module"]
    assert set(exported(MODELS["branches"], "c", names)) == set(names)


@pytest.mark.parametrize("compiler", ["gcc -xc -std=c2x", "gcc -xc", "g++ -xc++"])
def test_every_word_of_the_c_library_and_of_our_own_code(compiler):
    includes = "".join(f"#include <{name}.h>\n" for name in HEADERS.split())
    names = words_of(run_tool("gcc", "-std=c2x", "-E", "-P", "-", input=includes))
    macros = run_tool("gcc", "-dM", "-E", "-", input="")
    names |= set(re.findall(r"#define ([a-z]\w*)", macros))
    for model in MODELS.values():
        own = words_of(re.sub(r"(?s)/\*.*?\*/|\bmodel_\w+", "", unbraid.export(model, "c")))
        code = exported(model, "c", names | own)
        assert {"u", "sum", "df"} <= set(code)
        # The headers of other modes also declare what POSIX and GNU add.
        text = "".join(code.values()) + includes * compiler.endswith("c2x")
        run_tool(*compiler.split(), *STRICT, "-fsyntax-only", "-", input=text)


@pytest.mark.parametrize("name", ["exp", "class", "linux"])
def test_a_step_function_has_a_suffix_and_so_takes_any_name(name):
    text = unbraid.export(spring(), "c", name=name)
    assert f"void {name}_step(" in text
    run_tool("g++", "-xc++", *STRICT, "-fsyntax-only", "-", input=text)
    exec(unbraid.export(spring(), "numpy", name=name), module := {})
    assert module[f"{name}_step"](0, [1, 0, 0])[0] == pytest.approx([1.2])


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_every_word_of_python_and_of_our_own_code(model):
    names = words_of(" ".join([unbraid.export(model, "numpy"), *dir(builtins), *keyword.kwlist]))
    code = exported(model, "numpy", names)
    assert {"u", "result", "model"} <= set(code)
    for name, text in code.items():
        exec(text, module := {})
        np.testing.assert_allclose(module[name](POINT), model(POINT), rtol=1e-12)
        np.testing.assert_allclose(module[f"{name}_jacobian"](POINT), model.jacobian(POINT))


@pytest.mark.parametrize(
    ("model", "call", "expected"),
    [
        *((model, f"[y, J] = @({POINT})", model(POINT)[0]) for model in MODELS.values()),
        (spring(), "y = @(0, [1, 0, 0])", 1.2),
    ],
    ids=[*MODELS, "step"],
)
def test_every_keyword_of_octave_and_every_word_of_our_own_code(model, call, expected, tmp_path):
    names = words_of(run_tool(*OCTAVE, "disp(iskeyword())")) | {"isscalar", "isempty", "repmat"}
    names |= words_of(re.sub("%.*", "", unbraid.export(model, "matlab")))
    code = exported(model, "matlab", names)
    assert {"isscalar", "model"} <= set(code)
    # In one folder, each shadows Octave's function of that name for all the others too.
    for name, text in code.items():
        (tmp_path / f"{name}.m").write_text(text)
    script = "".join(f"{call.replace('@', name)}; printf('%.17g ', y(1));" for name in code)
    printed = run_tool(*OCTAVE, script, cwd=tmp_path)
    np.testing.assert_allclose([*map(float, printed.split())], [expected] * len(code), rtol=1e-12)


INCLUDES = "".join(f'#include "{name}.h"\n' for name in 2 * [*MODELS, "spring", "flat"])
FIRST = """
#include <stdio.h>
double other(const double *u);
int main(void) {
    double u[] = {0.1, 0.2, 0.3, 0.4}, y[3], state[spring_STATES] = {1, 0, 0};
    branches(u, y);
    printf("%.17g %.17g ", y[0], other(u));
    spring_step(state, u, y);
    printf("%.17g", y[0]);
    return 0;
}
"""
SECOND = "double other(const double *u) { double y[3]; blocks(u, y); return y[0]; }\n"


@pytest.mark.parametrize("compiler", ["gcc -xc -std=c99", "g++ -xc++ -std=c++20"])
def test_a_header_is_included_twice_by_each_of_two_files(compiler, tmp_path):
    flat = unbraid.Model(np.zeros((2, 0)), np.zeros((1, 0)), [], offset=[1])
    for name, model in (MODELS | {"spring": spring(), "flat": flat}).items():
        unbraid.export(model, path=tmp_path / f"{name}.h", name=name)
    (tmp_path / "a.c").write_text(INCLUDES + FIRST)
    (tmp_path / "b.c").write_text(INCLUDES + SECOND)
    run_tool(*compiler.split(), *STRICT, "a.c", "b.c", "-o", "main", cwd=tmp_path)
    expected = [*(model(POINT)[0] for model in MODELS.values()), 1.2]
    np.testing.assert_allclose([*map(float, run_tool(tmp_path / "main").split())], expected, 1e-12)


def test_a_header_does_not_hide_another_model_of_the_same_name(tmp_path):
    headers = (unbraid.export(model, path=tmp_path / "model.h") for model in MODELS.values())
    assert len({header.splitlines()[0] for header in headers}) == 2
