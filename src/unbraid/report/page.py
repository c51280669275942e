"""One HTML page that needs no other file, no network and no script. Users' text is escaped."""

import importlib
import os
from collections.abc import Iterable
from html import escape

from unbraid import dynamics
from unbraid._version import __version__
from unbraid.dynamics.systems import System
from unbraid.errors import InputError
from unbraid.functions.samples import Samples
from unbraid.functions.text import format_list, symbols
from unbraid.model import files
from unbraid.model.base import StaticModel
from unbraid.report.subject import subject_of
from unbraid.verdict.result import Result

_CSS = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 1160px;
  margin: 0 auto; padding: 1.5em; overflow-wrap: anywhere }
h1 { font-size: 1.6em; margin-bottom: 0.2em }
h2 { font-size: 1.2em; margin: 1.8em 0 0.4em; border-bottom: 1px solid #ddd; break-after: avoid }
h3 { font-size: 1em; margin: 1em 0 0.3em }
img { max-width: 100%; break-inside: avoid }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th { background: #f4f4f4; position: sticky; top: 0 }
.status { padding: 0.6em 1em; border-left: 5px solid #2166ac; background: #eef4fa }
.unsound { border-color: #b2182b; background: #fbeeee }
.hint, footer { color: #555; font-size: 0.9em }
footer { margin-top: 3em }
.row { display: flex; flex-wrap: wrap; gap: 1.5em; align-items: flex-start }
.answer { display: flex; flex-wrap: wrap; gap: 0 2.5em }
.answer section { flex: 1 1 300px; min-width: 0 }
.answer section:has(img + img) { flex: 2 1 620px }
.answer section:only-child { max-width: 44em }
.answer table { width: 100% }
.answer td:first-child { width: 35%; white-space: nowrap }
.answer section:first-child td:first-child { white-space: normal }
.answer ul { padding-left: 1.2em }
.panels { display: grid; grid-template-columns: repeat(auto-fill, minmax(260px, 1fr)) }
.cards { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(320px, 100%), 1fr));
  gap: 0 2em }
.cards > div { min-width: 0; break-inside: avoid }
.cards h3 { margin-top: 1.4em }
.cards .hint { font-weight: normal; margin-left: 0.4em }
.panels img, .cards img { width: 100%; max-width: 420px }
.maps { display: flex; flex-wrap: wrap; gap: 1.5em; align-items: flex-start }
.wide { max-width: 100%; overflow-x: auto }
.equations { font: 13px/1.5 ui-monospace, monospace; background: #f7f7f7; padding: 0.5em 1em;
  max-height: 24em; overflow: auto }
.formula { font-size: 18px; margin: 0.6em 0 }
.equations div { padding-left: 2em; text-indent: -2em }
.equations span { display: inline-block; text-indent: 0 }
/* Half a row shows that a table scrolls. */
@media screen { .row > div, .answer section > div { max-height: 21em !important } }
/* A wide picture scrolls on a narrow screen, where shrinking it would lose its text. */
@media screen and (max-width: 640px) {
  body { padding: 1em }
  table { font-size: 13px }
  .wide img { max-width: none; zoom: 0.8 }
}
@media print { div { max-height: none !important; overflow: visible !important } }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def report(
    source: Result | StaticModel | dynamics.Result | System,
    path: str | os.PathLike[str] | None = None,
    *,
    data: Samples | None = None,
    title: str | None = None,
    notes: Iterable[str] = (),
) -> str:
    """Return an HTML page on a result or a model, and write it to `path` if that is given.

    It gives the error beside a linear fit's, the inputs that matter, held-out predictions against
    the measurements, the branches in order of effect, and then the diagnostics.

    `data` replaces a result's own points in the pictures. `notes` say where the data came from.

    >>> model = unbraid.Model([[1], [2]], [[1]], [[0, 0, 0, 1]])
    >>> "A cube" in unbraid.report(model, "cube.html", title="A cube")
    True
    """
    subject = subject_of(source, data)
    if not isinstance(title, str | None):
        raise InputError(f"title must be text, not {type(title).__name__}")
    if path is not None:
        files.writable_target(path)
    from unbraid.report import sections

    outputs = symbols((subject.system or subject.whole).outputs)
    title = escape(title or f"Decoupled model of {format_list(outputs, 6)}")
    lines = [notes] if isinstance(notes, str) else [*map(str, notes)]
    page = (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{title}</title>\n<style>{_CSS}</style>\n</head>\n<body>\n<h1>{title}</h1>\n"
        + "\n".join(sections.body(subject, lines))
        + f"\n<footer>Made with unbraid {__version__}.</footer>\n</body>\n</html>\n"
    )
    # A file's name may hold bytes that are no text.
    page = page.encode(errors="replace").decode()
    if path is not None:
        files.write_atomically(path, page)
    return page


def require_matplotlib() -> None:
    """Raise if Matplotlib is missing. It is imported only now, so that it stays optional."""
    importlib.import_module("unbraid.report.canvas")
