"""The viewer's life: from its address to its end."""

import contextlib
import json
import logging
import os
import sys
import threading
import time
import webbrowser
from collections.abc import Iterator, Sequence
from pathlib import Path

from testbed.view.bench import WatchedBench
from testbed.view.reader import Reader
from testbed.view.server import Server
from testbed.view.stop import Target

_log = logging.getLogger("testbed")
_READY_S = 5.0
LINGER_S = 150.0  # a browser may let a hidden page ask only once a minute


@contextlib.contextmanager
def serving(logs: Sequence[Path], port: int = 0, target: Target | None = None) -> Iterator[Server]:
    """``target`` is the run that asked for this viewer."""
    logs = list({log.resolve(): log.absolute() for log in logs}.values())
    benches = [WatchedBench(log, target) for log in logs]
    with contextlib.closing(Reader(logs)) as reader, Server(port, benches, reader) as server:
        threading.Thread(target=server.serve_forever, args=(0.1,), name="serving", daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def _open_browser(address: str) -> None:
    # Without a screen, as over SSH, a text browser would take the terminal.
    if sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER"))):
        threading.Thread(target=webbrowser.open, args=(address,), name="the browser", daemon=True).start()


def view_logs(logs: Sequence[Path], *, port: int, browser: bool) -> None:
    """Print the page's address, and serve it until interrupted."""
    with serving(logs, port) as server:
        server.reader.ready.wait(_READY_S)
        print(server.address, flush=True)
        _log.info("Whoever has this address can read the logs and press Stop. Ctrl-C ends the viewer.")
        if browser:
            _open_browser(server.address)
        while True:
            server.look_at_benches()
            time.sleep(1)


def linger(server: Server, target: Target, linger_s: float = LINGER_S) -> None:
    """Until the run has ended, and no page has asked for anything for so long since."""
    alive_s = time.monotonic()
    while time.monotonic() - max(alive_s, server.asked_s) < linger_s:
        time.sleep(min(1.0, linger_s / 5))
        if target.process.alive:
            alive_s = time.monotonic()


def beside_run() -> None:
    """The other end of ``watch.start_viewer``, which reads one line: the address, or why there is none."""
    orders = json.load(sys.stdin)
    target = Target(**orders["target"])
    with contextlib.ExitStack() as stack:
        try:
            server = stack.enter_context(serving([Path(orders["log"])], target=target))
        except (OSError, ValueError) as error:
            print(error, flush=True)
            return
        print(server.address, flush=True)
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        _open_browser(server.address)
        linger(server, target)
