"""``run --watch``: a viewer beside a run. Once it has started, the run has nothing more to do with it."""

import contextlib
import json
import logging
import queue
import subprocess
import threading
from pathlib import Path

from testbed.config.setup import Setup
from testbed.live.claim import keys_of
from testbed.live.processes import this_process
from testbed.view.children import start_apart

_log = logging.getLogger("testbed")
_START_S = 15.0


def start_viewer(log: Path, setup: Setup, mock: bool) -> str | None:
    """The page's address. Without one there is a warning, and the run goes on."""
    # With these, Stop works before the run has written anything.
    target = {
        "bench_path": str(setup.bench_path.absolute()),
        "overrides": setup.overrides,
        "mock": mock,
        "process": this_process().model_dump(),
        "keys": keys_of(setup, mock),
    }
    lines: queue.SimpleQueue[str] = queue.SimpleQueue()

    def accompany() -> None:
        try:
            code = "from testbed.view.viewer import beside_run; beside_run()  # testbed view"
            viewer = start_apart("-c", code, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
            assert viewer.stdin
            assert viewer.stdout
            with viewer.stdin:
                viewer.stdin.write(json.dumps({"log": str(log.absolute()), "target": target}).encode())
            with viewer.stdout:
                lines.put(viewer.stdout.readline().decode(errors="replace").strip() or "it ended at once")
            viewer.wait()
        except OSError as error:
            lines.put(str(error))

    threading.Thread(target=accompany, name="the viewer's start and end", daemon=True).start()
    line = f"it gave no address in {_START_S:g} s"
    with contextlib.suppress(queue.Empty):
        line = lines.get(timeout=_START_S)
    if line.startswith("http://"):
        return line
    _log.warning("the viewer did not start (%s). The run goes on; try `testbed view %s`", line, log)
    return None
