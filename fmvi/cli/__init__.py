"""The `fmvi` command. Results go to standard output, progress to standard error, and bad input exits with 2."""

from pathlib import Path
from typing import Any

import click

from fmvi import __version__
from fmvi.errors import InputError


class BadInput(click.ClickException):
    """A short message with no traceback."""

    exit_code = 2


class Commands(click.Group):
    """Turns faults in the input or the file system into `BadInput`."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise
        except (InputError, OSError) as error:
            raise BadInput(str(error)) from error


@click.group(cls=Commands)
@click.version_option(__version__, prog_name="fmvi")
def main() -> None:
    """Find hidden groups in an outcome, and the curves that predict them."""


@main.command()
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default="runs/demo",
    show_default=True,
    help="Folder for the fit, the picture and the TensorBoard logs.",
)
def demo(out: Path) -> None:
    """Fit a third of a million New York flights, and show which weather delays them."""
    from fmvi.cli.flights import run_demo

    run_demo(out)
