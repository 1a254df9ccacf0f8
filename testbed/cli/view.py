"""The command that shows logs in a browser."""

import contextlib
from pathlib import Path

import click

from testbed.cli.options import PATH, example


@click.command(
    epilog=example("testbed view run.h5", "testbed view monday.h5 friday.h5 --port 8050 --no-browser")
)
@click.argument("logs", type=PATH, nargs=-1, required=True, metavar="LOG...")
@click.option(
    "--port", type=click.IntRange(0, 65535), default=0, metavar="N", help="On 127.0.0.1. Default: a free one."
)
@click.option("--no-browser", is_flag=True, help="Only print the page's address.")
def view(logs: tuple[Path, ...], port: int, no_browser: bool) -> None:
    """Watch a run, or look inside its points, on a local page."""
    from captures.log import Log
    from testbed.view.viewer import view_logs

    paths = list(logs)
    if any(path.is_dir() for path in paths):
        from testbed.offline.run import find_logs

        paths = find_logs(paths)
    for path in paths:
        Log(path)  # a wrong name is told here, and not on the page
    with contextlib.suppress(KeyboardInterrupt):
        view_logs(paths, port=port, browser=not no_browser)


COMMANDS = (view,)
