"""Options that several commands share, and the files that they name."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from unbraid.errors import InputError
from unbraid.model import files

if TYPE_CHECKING:
    from unbraid.io.dialect import Dialect
    from unbraid.io.roles import Choices

Command = TypeVar("Command", bound=Callable[..., Any])

json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print one JSON object, not text."
)
digits_option = click.option(
    "--digits",
    type=click.IntRange(1, 17),
    default=6,
    show_default=True,
    metavar="N",
    help="Significant digits in the equations.",
)
report_option = click.option(
    "--report", metavar="PAGE.html", help="Write a page with plots and equations."
)

_DIALECT = {
    "sheet": (str, "NAME", "The sheet of a workbook."),
    "header": (int, "LINE", "The line that names the columns, or 0 for none."),
    "skip": (str, "LINES", "How many lines to skip at the top, or which, as in 1-10,32,90-."),
    "names": (str, "NAMES", "The names of all the columns, with commas between them."),
    "separator": (str, "SIGN", "What stands between cells: a sign, tab or space."),
    "decimal": (str, "SIGN", "The decimal mark: . or ,"),
    "encoding": (str, "NAME", "The encoding of a text file, such as cp1250."),
}


def together(*decorators: Callable[[Any], Any]) -> Callable[[Command], Command]:
    """Return one decorator that adds all these options, in this order."""

    def add_options(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return add_options


def dialect_options(command: Command) -> Command:
    """Add the options that describe a file's format."""
    for name, (kind, metavar, text) in reversed(_DIALECT.items()):
        command = click.option(f"--{name}", type=kind, metavar=metavar, help=text)(command)
    return command


def pop_reading_options(given: dict[str, Any], roles: Iterable[str]) -> tuple["Choices", "Dialect"]:
    """Remove the options on reading from `given`, and return the column choices and the dialect."""
    from unbraid.io import sources

    choices = sources.choices_of(**{role: given.pop(role) or None for role in roles})
    return choices, sources.Dialect(**{name: given.pop(name) for name in _DIALECT})


def columns_option(role: str, text: str) -> Callable[[Command], Command]:
    """Return the option that chooses the columns for a role, with `text` as its help."""
    return click.option(f"--{role}", multiple=True, metavar="COLUMNS", help=text)


def jobs_option(text: str) -> Callable[[Command], Command]:
    """Return the --jobs option, with `text` as its help."""
    return click.option(
        "--jobs", "-j", "n_jobs", type=int, default=1, show_default=True, metavar="N", help=text
    )


def read_input(file: str) -> tuple[bytes, str]:
    """Return the bytes of a file, or of standard input for -, and its name for messages."""
    if file != "-":
        from unbraid.io.opening import read_file

        return read_file(file)
    name = "standard input"
    return files.read_stream(sys.stdin.buffer, name) if sys.stdin else b"", name


def check_targets(targets: Iterable[str | None], sources: Iterable[str]) -> None:
    """Raise InputError if a target cannot be written, or is a source or another target."""
    taken = {Path(source): "the input file" for source in sources if source != "-"}
    for output in (target for target in targets if target is not None):
        if output == "-":
            raise InputError(
                "-o and --report take a file; without -o, results go to standard output"
            )
        target = files.writable_target(output)
        for other, role in taken.items():
            if files.same_file(target, other):
                raise InputError(f"cannot write {output}: it is {role}")
        taken[target] = "named for another output too"


@contextmanager
def naming_write_errors(output: str | None) -> Iterator[None]:
    """Convert an OSError from writing the file `output` to an InputError."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {output}: {error.strerror or error}") from None


def write_output(text: str, output: str | None) -> None:
    """Write the text to the file `output`, or to standard output if that is None."""
    if output is None:
        click.echo(text, nl=False)
    else:
        with naming_write_errors(output):
            files.write_atomically(output, text)


def warn(messages: Iterable[str]) -> None:
    """Print each message as a warning on standard error."""
    for message in messages:
        click.echo(f"Warning: {message}", err=True)
