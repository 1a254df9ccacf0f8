"""Keep a run's status on disk. A thread writes it, so that a slow or full disk never holds RF on."""

import contextlib
import platform
import threading
import time
from pathlib import Path
from typing import Any

from testbed.config.setup import Setup
from testbed.live.processes import this_process
from testbed.live.safety import Station
from testbed.status import Margin, Status, status_path

_PERIOD_S = 0.1
_LONGEST_WRITE_S = 2.0


def margins_of(stations: list[Station]) -> list[Margin]:
    return [
        Margin(name=each.name, key=each.limit_key, peak_dbm=each.peak_dbm, limit_dbm=each.limit_dbm)
        for each in stations
        if each.limit_dbm is not None
    ]


class News:
    def __init__(self, setup: Setup, mock: bool) -> None:
        process, bias = this_process(), setup.bench.bias
        self._known: dict[str, Any] = {
            "host": platform.node(),
            "process": process.number,
            "process_began_s": process.started_s,
            "bench_path": str(setup.bench_path.absolute()),  # not resolved: its paths start from its folder
            "overrides": list(setup.overrides),
            "mock": mock,
            "drain_limit_a": bias.drain_limit_a if bias else None,
        }
        self._has_bias = bias is not None
        self._over = threading.Event()
        self._writer: threading.Thread | None = None
        self.tell(bias_on=True if bias else None)  # until the run has brought it down for the first time

    def tell(self, **changes: Any) -> None:
        """Fields of a ``Status``. With none, it only shows that the run is alive."""
        self._known = self._known | changes | {"time_s": time.time()}

    def tell_down(self) -> None:
        self.tell(rf_on=False, bias_on=False if self._has_bias else None, drain_v=None, drain_a=None)

    def publish(self, log: Path, run_id: str) -> None:
        self.tell(run_id=run_id)
        self._writer = threading.Thread(
            target=self._keep_writing, args=(status_path(log),), name="writing the status", daemon=True
        )
        self._writer.start()

    def _keep_writing(self, path: Path) -> None:
        written, temporary = None, path.with_suffix(".tmp")
        while True:
            last = self._over.is_set()
            if (known := self._known) is not written:
                with contextlib.suppress(OSError, ValueError):  # the viewer then says that its news is stale
                    temporary.write_bytes(Status(**known).model_dump_json().encode())
                    temporary.replace(path)
                    written = known
            if last:
                return
            self._over.wait(_PERIOD_S)

    def close(self) -> None:
        self._over.set()
        if self._writer:
            self._writer.join(_LONGEST_WRITE_S)
