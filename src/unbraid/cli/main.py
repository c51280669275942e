"""The `unbraid` command group, which turns errors into messages and exit codes."""

import sys
from typing import Any

import click

import unbraid
from unbraid.cli import dynamic, fitting, simulate, solve, use
from unbraid.errors import InputError, MissingExtra

EXIT_BAD_INPUT = 2


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (InputError, MissingExtra) as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(EXIT_BAD_INPUT)
        except BrokenPipeError:
            raise
        except OSError as error:
            click.echo(f"Error: cannot read or write a stream: {error.strerror or error}", err=True)
            ctx.exit(EXIT_BAD_INPUT)
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            ctx.exit(fitting.EXIT_INTERRUPTED)


@click.group(
    cls=_Commands,
    commands=[
        *(solve.fit, solve.decouple, use.show, use.evaluate, use.export),
        *(dynamic.identify, dynamic.narx, simulate.simulate, simulate.predict),
    ],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(unbraid.__version__, prog_name="unbraid", message="%(prog)s %(version)s")
def main() -> None:
    """Rewrite a function of many variables as a few functions of one: f(u) = W g(V^T u).

    \b
    Examples:
      unbraid fit runs.csv --report runs.html
      unbraid decouple formulas.txt -o model.json
      unbraid decouple runs.csv --outputs lift,drag --report runs.html
      unbraid eval model.json points.csv
      unbraid export model.json -o model.c
      unbraid identify rig.csv -o rig.json
      unbraid simulate rig.json test.csv
      unbraid predict rig.json test.csv --horizon 10
      echo "f = x^3 + 3*x*y^2" | unbraid decouple -
    """
    # A console that cannot show a user's names should escape them, not fail.
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
