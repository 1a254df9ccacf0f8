"""What the commands that read sample files share."""

import logging
from pathlib import Path

import click

from testbed.cli import options
from testbed.cli.options import PATH, hertz

_log = logging.getLogger("testbed")
FORMATS = "See docs/file-formats.md."
reading_options = options.several(
    click.option(
        "--rate", "rate_hz", callback=hertz, metavar="HZ", help="The sample rate, if the file does not say."
    ),
    click.option("--format", metavar="NAME", help=f"The format, if the name does not say. {FORMATS}"),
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
reference_options = options.several(
    click.option(
        "--reference", type=PATH, metavar="FILE", help="What was played. Any file may be I_FILE,Q_FILE."
    ),
    click.option(
        "--reference-channel",
        metavar="NAME",
        help="As --channel, in the reference; or in the capture's file, if that holds both.",
    ),
)


def wrote(paths: list[Path]) -> None:
    _log.info("Wrote %s", ", ".join(map(str, paths)))
