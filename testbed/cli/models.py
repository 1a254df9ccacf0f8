"""Commands that make and use amplifier models."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from testbed.cli import options
from testbed.cli.file_options import reading_options, reference_options, wrote
from testbed.cli.options import PATH, example


def _order(flag: str, what: str) -> Callable[[options.Command], options.Command]:
    return click.option(flag, type=click.IntRange(0), metavar="N", help=what)


@click.command(
    epilog=example(
        "testbed fit out.csv --reference in.csv --rate 800MHz -o model.h5", "testbed fit run.h5 -o model.h5"
    )
)
@click.argument("capture", type=PATH)
@reference_options
@options.output("The model file to write.", "MODEL")
@click.option(
    "--model",
    type=click.Choice(["gmp", "mp", "rapp", "saleh"], case_sensitive=False),
    default="gmp",
    show_default=True,
    help="A memory polynomial, generalised or not, or a static curve.",
)
@_order("--order", "The highest envelope power. Default: 4.")
@_order("--taps", "Delays for each power; 1 is static. Default: 20.")
@_order("--cross-order", "The highest power of a shifted envelope. Default: 3.")
@_order("--cross-taps", "Delays for each of those. Default: 10.")
@_order("--cross-shifts", "The furthest shift, lagging and leading. Default: 2.")
@reading_options
@options.as_json
@options.force
def fit(
    capture: Path, reference: Path | None, output: Path, model: str, as_json: bool, force: bool, **rest: Any
) -> None:
    """Fit an amplifier model to a captured output and its input, or to a log."""
    from calibration.fitting import Orders
    from calibration.models import save_model
    from captures.atomic import refuse_overwrite
    from testbed.cli import show
    from testbed.offline.files import FileOptions
    from testbed.offline.fits import fit_file

    refuse_overwrite(output, force)
    given = {name: value for name in vars(Orders()) if (value := rest.pop(name)) is not None}
    fitted = fit_file(capture, reference, FileOptions(**rest), model=model, orders=Orders(**given))
    output.parent.mkdir(parents=True, exist_ok=True)
    save_model(output, fitted.model)
    show.values({"model": model, "nmse_db": fitted.nmse_db}, as_json)
    wrote([output])


COMMANDS = (fit,)
