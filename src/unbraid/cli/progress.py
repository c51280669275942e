"""A line of progress on standard error, shown only on a terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from unbraid.fit.effort import Progress


@contextmanager
def progress_line() -> Iterator[Callable[[Progress], None] | None]:
    if not sys.stderr.isatty():
        yield None
        return
    # Imported here so that a run in a pipeline does not wait for it.
    from rich import console, progress

    columns = (progress.SpinnerColumn(), "{task.description}", progress.TimeElapsedColumn())
    terminal = console.Console(stderr=True)
    with progress.Progress(*columns, console=terminal, transient=True) as display:
        task = display.add_task("Decoupling", total=None)
        yield lambda state: display.update(
            task, description=f"Decoupling: rank {state.rank}, error {state.error:.1e}"
        )
