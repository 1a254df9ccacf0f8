"""Commands that work on single sample files."""

from pathlib import Path
from typing import Any

import click

from testbed.cli import options
from testbed.cli.file_options import FORMATS, reading_options, reference_options, wrote
from testbed.cli.options import PATH, example, hertz


@click.command(epilog=example("testbed generate -o frame --scheme slm --set schemes.slm.candidates=16"))
@options.output("SigMF, or the format that its ending names.", "FILE")
@click.option(
    "--scheme",
    default="da-frfdm",
    show_default=True,
    metavar="NAME",
    help="ofdm, clipping, slm, pts, da-frfdm, da-frfdm-exhaustive, da-frfdm-eigen, dft-s-ofdm or tone-reservation.",
)
@click.option(
    "--modulation",
    default="64qam",
    show_default=True,
    metavar="NAME",
    help="pi/2-bpsk, qpsk, 16qam to 1024qam, or gaussian.",
)
@click.option(
    "--blocks", type=click.IntRange(1), default=200, show_default=True, metavar="B", help="Of data."
)
@click.option(
    "--seed", type=click.IntRange(0), default=1, show_default=True, metavar="K", help="Of the payload."
)
@click.option("--format", metavar="NAME", help=f"The format to write. {FORMATS}")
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
    wrote(generate_file(output, frame, format=format, force=force))


@click.command(
    epilog=example(
        "testbed measure capture.sigmf-meta --reference frame.sigmf-meta",
        "testbed measure out.csv --reference in.csv --rate 800MHz --bandwidth 200MHz",
        "testbed measure scope.csv --channel CH2 --reference-channel CH1 --carrier 250MHz",
    )
)
@click.argument("capture", type=PATH)
@reference_options
@click.option(
    "--bandwidth", callback=hertz, metavar="HZ", help="The channel's width, for ACLR. A frame knows its own."
)
@click.option(
    "--spacing",
    callback=hertz,
    metavar="HZ",
    help="To the adjacent channels. Default: 1.25 widths for a frame, else 1.",
)
@click.option(
    "--usable-bandwidth",
    callback=hertz,
    metavar="HZ",
    help="The width over which the capture is flat, which ACLR's bands must fit in. Default: 0.8 of its rate.",
)
@reading_options
@options.as_json
def measure(
    capture: Path,
    reference: Path | None,
    bandwidth: float | None,
    spacing: float | None,
    usable_bandwidth: float | None,
    as_json: bool,
    **reading: Any,
) -> None:
    """PAPR and ACLR of a capture; with a reference, also NMSE, EVM and BER."""
    from testbed.cli import show
    from testbed.offline.files import FileOptions
    from testbed.offline.pairs import measure_file

    result = measure_file(
        capture,
        reference,
        FileOptions(**reading),
        bandwidth_hz=bandwidth,
        spacing_hz=spacing,
        usable_bandwidth_hz=usable_bandwidth,
    )
    show.values(result, as_json)


@click.command(
    epilog=example("testbed info capture.iq.tar", "testbed info capture.dat --format ci16 --rate 20MHz")
)
@click.argument("file", type=PATH)
@reading_options
@options.as_json
def info(file: Path, as_json: bool, **reading: Any) -> None:
    """Describe a sample file, a log or a Touchstone file."""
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
@reading_options
@click.option("--played", is_flag=True, help="From a log, take what was played at that point.")
@click.option("--to", metavar="NAME", help="The format to write, if OUT's ending does not say.")
@options.force
def convert(source: Path, target: Path, played: bool, to: str | None, force: bool, **reading: Any) -> None:
    """Write a sample file, or a capture from a log, in another format."""
    from testbed.offline.files import FileOptions, convert_file

    wrote(convert_file(source, target, FileOptions(**reading), played=played, format=to, force=force))


COMMANDS = (generate, measure, info, convert)
