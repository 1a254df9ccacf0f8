"""Commands that work on single sample files."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from testbed.cli import options
from testbed.cli.options import PATH, example, hertz

_log = logging.getLogger("testbed")
_FORMATS = "See docs/file-formats.md."
_reading = options.several(
    click.option(
        "--rate", "rate_hz", callback=hertz, metavar="HZ", help="The sample rate, if the file does not say."
    ),
    click.option("--format", metavar="NAME", help=f"The format, if the name does not say. {_FORMATS}"),
    click.option(
        "--carrier",
        "carrier_hz",
        callback=hertz,
        metavar="HZ",
        help="Down-convert a real RF record from here.",
    ),
    click.option("--channel", metavar="NAME", help="A column, variable or segment, by name or from 1."),
    click.option("--point", type=click.IntRange(0), metavar="N", help="A capture in a log."),
)
_reference = click.option("--reference", type=PATH, metavar="FILE", help="What was played.")


def _wrote(paths: list[Path]) -> None:
    _log.info("Wrote %s", ", ".join(map(str, paths)))


@click.command(epilog=example("testbed generate -o frame --scheme slm --set schemes.slm.candidates=16"))
@options.output("SigMF, or the format that its ending names.", "FILE")
@click.option(
    "--scheme",
    default="da-frfdm",
    show_default=True,
    metavar="NAME",
    help="ofdm, clipping, slm, pts, da-frfdm, da-frfdm-exhaustive or da-frfdm-eigen.",
)
@click.option(
    "--modulation",
    default="64qam",
    show_default=True,
    metavar="NAME",
    help="qpsk, 16qam to 1024qam, or gaussian.",
)
@click.option(
    "--blocks", type=click.IntRange(1), default=200, show_default=True, metavar="B", help="Of data."
)
@click.option(
    "--seed", type=click.IntRange(0), default=1, show_default=True, metavar="K", help="Of the payload."
)
@click.option("--format", metavar="NAME", help=f"The format to write. {_FORMATS}")
@options.overrides("A plan's waveform.* or schemes.* key.")
@options.force
def generate(
    output: Path,
    scheme: str,
    modulation: str,
    blocks: int,
    seed: int,
    format: str | None,
    overrides: tuple[str, ...],
    force: bool,
) -> None:
    """Write a frame to play in a loop, with all that its receiver needs."""
    from testbed.config.plan import single_frame_plan
    from testbed.offline.files import generate_file

    plan = single_frame_plan(scheme, modulation, blocks, seed, overrides)
    frame = plan.frame(plan.sweep.schemes[0], plan.sweep.modulations[0], Path())
    _wrote(generate_file(output, frame, format=format, force=force))


@click.command(
    epilog=example(
        "testbed measure capture.sigmf-meta --reference frame.sigmf-meta",
        "testbed measure out.csv --reference in.csv --rate 800MHz --bandwidth 200MHz",
    )
)
@click.argument("capture", type=PATH)
@_reference
@click.option(
    "--bandwidth", callback=hertz, metavar="HZ", help="The channel's width, for ACLR. A frame knows its own."
)
@click.option(
    "--spacing",
    callback=hertz,
    metavar="HZ",
    help="To the adjacent channels. Default: 1.25 widths for a frame, else 1.",
)
@_reading
@options.as_json
def measure(
    capture: Path,
    reference: Path | None,
    bandwidth: float | None,
    spacing: float | None,
    as_json: bool,
    **reading: Any,
) -> None:
    """PAPR and ACLR of a capture; with a reference, also NMSE, EVM and BER."""
    from testbed.cli import show
    from testbed.offline.files import FileOptions
    from testbed.offline.pairs import measure_file

    show.values(
        measure_file(capture, reference, FileOptions(**reading), bandwidth_hz=bandwidth, spacing_hz=spacing),
        as_json,
    )


def _order(flag: str, what: str) -> Callable[[options.Command], options.Command]:
    return click.option(flag, type=click.IntRange(0), metavar="N", help=what)


@click.command(
    epilog=example(
        "testbed fit out.csv --reference in.csv --rate 800MHz -o model.h5", "testbed fit run.h5 -o model.h5"
    )
)
@click.argument("capture", type=PATH)
@_reference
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
@_reading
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
    from testbed.offline.pairs import fit_file

    refuse_overwrite(output, force)
    given = {name: value for name in vars(Orders()) if (value := rest.pop(name)) is not None}
    fitted = fit_file(capture, reference, FileOptions(**rest), model=model, orders=Orders(**given))
    output.parent.mkdir(parents=True, exist_ok=True)
    save_model(output, fitted.model)
    show.values({"model": model, "nmse_db": fitted.nmse_db}, as_json)
    _wrote([output])


@click.command(
    epilog=example("testbed info capture.iq.tar", "testbed info capture.dat --format ci16 --rate 20MHz")
)
@click.argument("file", type=PATH)
@_reading
@options.as_json
def info(file: Path, as_json: bool, **reading: Any) -> None:
    """Describe a sample file or a log."""
    from testbed.cli import show
    from testbed.offline.files import FileOptions, describe_file

    show.values(describe_file(file, FileOptions(**reading)), as_json)


@click.command(
    epilog=example(
        "testbed convert frame.sigmf-meta frame.wv", "testbed convert run.h5 capture.mat --point 12"
    )
)
@click.argument("source", type=PATH, metavar="IN")
@click.argument("target", type=PATH, metavar="OUT")
@_reading
@click.option("--played", is_flag=True, help="From a log, take what was played at that point.")
@click.option("--to", metavar="NAME", help="The format to write, if OUT's ending does not say.")
@options.force
def convert(source: Path, target: Path, played: bool, to: str | None, force: bool, **reading: Any) -> None:
    """Write a sample file, or a capture from a log, in another format."""
    from testbed.offline.files import FileOptions, convert_file

    _wrote(convert_file(source, target, FileOptions(**reading), played=played, format=to, force=force))


COMMANDS = (generate, measure, fit, info, convert)
