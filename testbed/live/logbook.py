"""What a run writes into its log, and what it needs of a log to resume it."""

import contextlib
import json
import logging
import platform
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from captures.log import DamagedError, Log, LogWriter, require_space
from drivers.transcript import Transcript
from testbed.config.axes import CurveKey, Setting
from testbed.config.reading import differences
from testbed.live.budget import estimate
from testbed.live.control import Controller
from testbed.live.news import News
from testbed.live.points import Outcome
from testbed.live.preflight import Preflight
from testbed.offline.definitions import DEFINITIONS
from testbed.offline.run import Run, frame_name
from testbed.playing import PlayedFile
from testbed.records import Burst, PointRecord, Probe

_log = logging.getLogger("testbed")
_MOST_LOOKED_BACK = 3  # levels; one further off is no better a start than none
_PACKAGES = ("frfdm-testbed", "numpy", "scipy", "h5py", "numba", "pyvisa", "pyvisa-py", "pyserial")


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


@cache
def _software() -> dict[str, str]:
    versions = {"python": platform.python_version(), "system": platform.platform()}
    for package in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions


def _identity(flight: Preflight) -> dict[str, Any]:
    """What must not change between the parts of one run."""
    calibration = flight.chain.calibration
    return {
        "bench": flight.setup.bench.model_dump(mode="json"),
        "plan": flight.setup.require_plan().model_dump(mode="json"),
        "calibration": calibration.date if calibration else None,
        "mode": flight.mode,
    }


def _header(flight: Preflight, control: Controller) -> dict[str, Any]:
    setup, plan, identity = flight.setup, flight.setup.require_plan(), _identity(flight)
    calibration = flight.chain.calibration
    files = {
        name: each.digest for (name, _), each in flight.playables.items() if isinstance(each, PlayedFile)
    }
    return {
        "name": plan.name,
        "mode": flight.mode,
        "started": datetime.now(UTC).isoformat(),
        "status": "unfinished",
        "setup": {
            "bench_toml": setup.bench_text,
            "plan_toml": setup.plan_text,
            "overrides": json.dumps(setup.overrides),
            "bench": json.dumps(identity["bench"]),
            "plan": json.dumps(identity["plan"]),
            "calibration_date": identity["calibration"],
            "instruments": json.dumps(control.identities()),
            "software": json.dumps(_software()),
            "files": json.dumps(files) if files else None,
        },
        "definitions": DEFINITIONS,
        "calibration": calibration.record() if calibration else None,
        "frames": {
            frame_name(plan, *key): playable.record().stored() for key, playable in flight.playables.items()
        },
    }


def require_unchanged(earlier: Run, now: dict[str, Any]) -> None:
    if changes := differences({key: earlier.setup[key] for key in now}, now):
        raise ValueError(
            f"{earlier.path} was begun with another set-up, so it cannot be resumed: {'; '.join(changes[:5])}"
        )


class Logbook:
    """Nothing is written until ``begin``, so a run that is refused leaves the disk as it was."""

    def __init__(self, path: Path, flight: Preflight, earlier: Run | None, force: bool) -> None:
        self._path, self._flight, self._earlier, self._force = path, flight, earlier, force
        self._log: LogWriter | None = None
        self._transcript = Transcript()
        self._session: dict[str, Any] = {}
        self._session_name = ""
        self._news: News | None = None
        self._worker = ThreadPoolExecutor(1, "analysing and committing")
        self._levels_dbm: dict[tuple[CurveKey, int], dict[int, float]] = defaultdict(dict)  # by index
        self.checked_space = False
        if earlier:
            require_unchanged(earlier, _identity(flight))

    def tidy(self) -> None:
        """For a finished run, whose merge a kill may have cut short."""
        LogWriter(self._path).merge({"status": "finished", "message": "", "ended": _now()})

    def require_space(self, done: int) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        require_space(self._path.parent, estimate(self._flight, done).free_bytes)
        self.checked_space = True

    def begin(self, control: Controller) -> None:
        if self._earlier:
            require_unchanged(self._earlier, {"instruments": control.identities()})
            log = LogWriter(self._path)
            for point in self._earlier.analyze():
                self._remember(point.index, point.setting)
        else:
            log = LogWriter.create(self._path, _header(self._flight, control), force=self._force)
        self._log, self._transcript = log, control.rig.context.transcript
        self._session_name = Log.name_of("sessions", len(log.numbers("sessions")))
        self._session = {
            "status": "unfinished",
            "started": _now(),
            "warnings": json.dumps(self._flight.warnings),
            "software": json.dumps(_software()),
        }
        log.commit(self._session_name, self._session)
        self._news = control.news
        self._news.publish(self._path, log.attributes["run_id"])

    def add(self, record: PointRecord, analyse: Callable[[], Outcome]) -> Future[Outcome]:
        """Analyse a point and commit it, in another thread."""
        log, transcript = self._log, self._transcript.take()
        assert log

        def keep() -> Outcome:
            point, error = analyse()
            point = replace(
                point, options=self._flight.setup.require_plan().options_of(record.setting.waveform)
            )
            stored = replace(record, results=point.to_json(), shares=json.dumps(point.shares)).stored()
            log.commit(Log.name_of("points", point.index), stored | {"transcript": transcript})
            return point, error

        self._remember(record.index, record.setting)
        return self._worker.submit(keep)

    def _remember(self, index: int, setting: Setting) -> None:
        self._levels_dbm[CurveKey.of(setting), setting.repeat][index] = setting.level_dbm

    def learned_before(self, index: int, setting: Setting) -> PointRecord | None:
        """Of the earlier points on this curve and repeat that were predistorted, the nearest in level.

        It is read back from the log, so that a resumed run starts from just what an unbroken one would.
        """
        assert self._log
        levels_dbm = self._levels_dbm[CurveKey.of(setting), setting.repeat]
        earlier = [number for number in sorted(levels_dbm, reverse=True) if number < index]
        earlier.sort(key=lambda number: abs(levels_dbm[number] - setting.level_dbm))
        for number in earlier[:_MOST_LOOKED_BACK]:
            with contextlib.suppress(DamagedError, KeyError):
                name = Log.name_of("points", number)
                record = PointRecord.from_stored(self._log.read(name, skip=("rf_record_v", "transcript")))
                if record.learning and record.learning.kept:
                    return record
        return None

    def add_probe(self, probe: Probe, burst: Burst) -> None:
        assert self._log
        name = Log.name_of("probes", len(self._log.numbers("probes")))
        self._log.commit(name, vars(burst) | vars(probe) | {"transcript": self._transcript.take()})

    def warn(self, message: str) -> None:
        """Of something that was found out during the run."""
        if self._log and message not in self._flight.warnings:
            self._flight.warn(message)
            self._session["warnings"] = json.dumps(self._flight.warnings)
            self._log.commit(self._session_name, self._session)

    def end(self, error: BaseException | None) -> None:
        """Record how the run ended, and merge. A failure here never hides the run's own."""
        if self._log is None:
            return
        self._worker.shutdown()  # a capture that has been taken is kept, however the run ends
        if self._news:
            self._news.close()
        status = "interrupted" if isinstance(error, KeyboardInterrupt) else "failed" if error else "finished"
        end = {"status": status, "message": str(error or ""), "ended": _now()}
        try:
            self._log.commit(
                self._session_name, self._session | end | {"transcript": self._transcript.take()}
            )
            self._log.merge(end)
        except OSError as failure:
            kept = f"the points are kept in {self._path}.parts, where every command finds them; --resume merges them"
            if error is None:
                raise OSError(f"{failure}; {kept}") from failure
            _log.warning("%s", kept)
