"""Progress reporting: every form of the `progress` argument becomes one kind of callback."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Protocol, runtime_checkable

from unbraid.errors import InputError
from unbraid.search.budget import Progress

Listener = Callable[[Progress], object]


@runtime_checkable
class Bar(Protocol):
    """A progress bar with an `update` method, such as tqdm's."""

    def update(self, steps: int, /) -> object: ...


def progress_listener(
    progress: Listener | Bar | bool | None,
) -> AbstractContextManager[Listener | None]:
    """Return a context manager that gives the callback for `progress`, or None for no reports."""
    if progress is None or progress is False:
        return nullcontext()
    if progress is True:
        return _terminal_bar() if sys.stderr.isatty() else nullcontext(_line_printer())
    if callable(progress):
        return nullcontext(progress)
    if isinstance(progress, Bar) and not isinstance(progress, dict | set):
        return _users_bar(progress)
    raise InputError(f"progress must be True, a function, or a bar like tqdm's, not {progress!r}")


def _status_text(state: Progress) -> str:
    return f"rank {state.rank}, error {state.error:.1e}"


@contextmanager
def _terminal_bar() -> Iterator[Listener]:
    """Show a bar in the terminal, and yield the callback that advances it."""
    # Imported here so that a silent run does not wait for it.
    from rich import console, progress

    columns = (progress.BarColumn(20), progress.TimeElapsedColumn(), "{task.description}")
    terminal = console.Console(stderr=True)
    with progress.Progress(*columns, console=terminal, transient=True) as display:
        task = display.add_task("Decoupling", total=1.0)
        yield lambda state: display.update(
            task, completed=state.spent, description=f"Decoupling: {_status_text(state)}"
        )


def _line_printer() -> Listener:
    """Return a callback for a notebook or a log, which prints a line for each tenth of the work."""
    last = -1

    def listener(state: Progress) -> None:
        nonlocal last
        if (tenth := int(10 * state.spent)) > last:
            last = tenth
            print(f"Decoupling: {_status_text(state)}", file=sys.stderr, flush=True)

    return listener


@contextmanager
def _users_bar(bar: Bar) -> Iterator[Listener]:
    """Yield a callback that advances `bar`: by the work spent if it has a total, else by 1."""
    total, done = int(getattr(bar, "total", None) or 0), 0

    def listener(state: Progress) -> None:
        nonlocal done
        if hasattr(bar, "set_postfix_str"):
            bar.set_postfix_str(_status_text(state), refresh=False)
        steps = int(total * state.spent) - done if total else 1
        done += steps
        bar.update(steps)

    yield listener
    if done < total:
        bar.update(total - done)
