"""Commands that make and use amplifier models and predistorters."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from testbed.cli import options
from testbed.cli.file_options import reading_options, reference_options, wrote
from testbed.cli.options import PATH, example


def _order(flag: str, what: str) -> Callable[[options.Command], options.Command]:
    return click.option(flag, type=click.IntRange(0), metavar="N", help=what)


def _refuse_log(path: Path) -> None:
    from captures.log import is_log

    if is_log(path):
        raise ValueError(f"{path} is a log, which not even --force replaces; choose another name")


def _warn_of_unused(model: str, given: list[str]) -> None:
    unused = [name for name in given if model in ("rapp", "saleh") or (model == "mp" and "cross" in name)]
    if unused:
        flags = ", ".join(f"--{name.replace('_', '-')}" for name in unused)
        logging.getLogger("testbed").warning("ignored with --model %s: %s", model, flags)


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
@click.option(
    "--unconstrained",
    is_flag=True,
    help="Plain least squares: the best score, but a model for this signal alone.",
)
@reading_options
@options.as_json
@options.force
def fit(
    capture: Path,
    reference: Path | None,
    output: Path,
    model: str,
    unconstrained: bool,
    as_json: bool,
    force: bool,
    **rest: Any,
) -> None:
    """Fit an amplifier model to a captured output and its input, or to a log."""
    from calibration.fitting import Orders
    from calibration.models import save_model
    from captures.atomic import refuse_overwrite
    from testbed.cli import show
    from testbed.offline.files import FileOptions
    from testbed.offline.fits import fit_file

    _refuse_log(output)
    refuse_overwrite(output, force)
    given = {name: value for name in vars(Orders()) if (value := rest.pop(name)) is not None}
    _warn_of_unused(model, [*given, "unconstrained"] if unconstrained else [*given])
    fitted = fit_file(
        capture,
        reference,
        FileOptions(**rest),
        model=model,
        orders=Orders(**given),
        unconstrained=unconstrained,
    )
    output.parent.mkdir(parents=True, exist_ok=True)
    save_model(output, fitted.model)
    show.values(vars(fitted) | {"model": model}, as_json)
    wrote([output])


@click.command(epilog=example("testbed predistorter run.h5 --point 1 -o dpd.h5"))
@click.argument("log", type=PATH)
@click.option(
    "--point", type=click.IntRange(0), metavar="N", help="Whose predistorter. Needed if the log has several."
)
@options.output("The predistorter file to write.", "FILE")
@options.as_json
@options.force
def predistorter(log: Path, point: int | None, output: Path, as_json: bool, force: bool) -> None:
    """Save the predistorter that was learned at a point of a log."""
    from calibration.predistortion import save_predistorter
    from captures.atomic import refuse_overwrite
    from testbed.cli import show
    from testbed.offline.predistorters import conditions_of, predistorter_in

    _refuse_log(output)
    refuse_overwrite(output, force)
    found = predistorter_in(log, point)
    output.parent.mkdir(parents=True, exist_ok=True)
    save_predistorter(output, found)
    show.values({"terms": len(found.terms), **conditions_of(found)}, as_json)
    wrote([output])


@click.command(epilog=example("testbed predistort lte.mat lte-dpd.wv --predistorter dpd.h5"))
@click.argument("source", type=PATH, metavar="IN")
@click.argument("target", type=PATH, metavar="OUT")
@click.option(
    "--predistorter", "saved", type=PATH, required=True, metavar="FILE", help="From `testbed predistorter`."
)
@reading_options
@click.option("--to", metavar="NAME", help="The format to write, if OUT's ending does not say.")
@options.as_json
@options.force
def predistort(
    source: Path, target: Path, saved: Path, to: str | None, as_json: bool, force: bool, **reading: Any
) -> None:
    """Apply a saved predistorter to a waveform file, and say at what level to play it."""
    from calibration.predistortion import load_predistorter
    from testbed.cli import show
    from testbed.offline.files import FileOptions
    from testbed.offline.predistorters import predistort_file

    _refuse_log(target)
    done = predistort_file(
        source, target, load_predistorter(saved), FileOptions(**reading), format=to, force=force
    )
    show.values(done.figures, as_json)
    wrote(done.paths)


COMMANDS = (fit, predistorter, predistort)
