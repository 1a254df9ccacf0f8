"""Run a plan on a bench, committing each point to the log as it is measured."""

import contextlib
import errno
import json
import logging
import math
import platform
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache
from importlib import metadata
from itertools import product
from pathlib import Path
from typing import Any

from captures.log import Log, LogWriter, refuse_overwrite_log, require_space
from drivers.roles import InstrumentError
from testbed.config.plan import Plan, Setting
from testbed.config.reading import differences
from testbed.config.setup import Setup
from testbed.live import search
from testbed.live.control import Controller, take_bench
from testbed.live.interrupts import Interrupts
from testbed.live.locks import hold
from testbed.live.points import PointTaker
from testbed.live.preflight import Preflight, capture_s
from testbed.offline.best import by_curve
from testbed.offline.definitions import DEFINITIONS
from testbed.offline.point import Point
from testbed.offline.run import Run, frame_name, frame_record
from waveforms.acquisition import NoSignalError

_log = logging.getLogger("testbed")
_PACKAGES = ("frfdm-testbed", "numpy", "scipy", "h5py", "numba", "pyvisa", "pyvisa-py", "pyserial")
Progress = Callable[[int, int, str], None]  # points done, points in all, what is being measured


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
        },
        "definitions": DEFINITIONS,
        "calibration": calibration.record() if calibration else None,
        "frames": {frame_name(plan, *key): frame_record(frame) for key, frame in flight.frames.items()},
    }


def _require_unchanged(earlier: Run, now: dict[str, Any]) -> None:
    if changes := differences({key: earlier.setup[key] for key in now}, now):
        raise ValueError(
            f"{earlier.path} was begun with another set-up, so it cannot be resumed: {'; '.join(changes[:5])}"
        )


def _bytes_needed(flight: Preflight, plan: Plan, done: int, path: Path) -> int:
    """Twice the finished log, which the final merge copies."""
    frame = max(flight.frames.values(), key=lambda frame: len(frame.samples))
    samples = capture_s(frame, plan.capture.averages) * frame.sample_rate_hz + 20_000
    samples += len(frame.samples) * (True in plan.sweep.predistortion)
    curves = len(flight.drives) * len(plan.sweep.predistortion)
    points = len(plan.settings()) + 4 * curves * plan.limits.search
    header = 0 if path.exists() else 12 * len(frame.samples) * len(flight.frames)
    return int((8 * samples + 30_000) * (2 * points - done) + 2 * header)


def _settings(plan: Plan, points: list[Point], taker: PointTaker) -> Iterator[Setting]:
    """The sweep, then the search. That depends only on the points so far, so a resumed run repeats it."""
    yield from plan.settings()
    for _ in range(search.MAX_STEPS * plan.limits.search):
        for own in by_curve(points).values():
            setting = replace(own[0].setting, repeat=0, kind="search")
            highest_dbm = math.inf  # an output target is left to the servo, which keeps to the limits
            if plan.sweep.swept == "input":
                highest_dbm = taker.highest_input_dbm(setting, taker.crest_db(setting))
            if (level_dbm := search.next_level_dbm(own, plan.limits, highest_dbm)) is not None:
                yield replace(setting, level_dbm=level_dbm)


def _measure_all(
    control: Controller, flight: Preflight, log: LogWriter, done: dict[int, Point], progress: Progress
) -> list[Point]:
    plan, taker = flight.setup.require_plan(), PointTaker(control, flight)
    points: list[Point] = []
    planned = len(plan.settings())
    if control.meter and flight.chain.meter_path:
        control.meter.zero()
    control.bias_up(flight.drives)
    for index, setting in enumerate(_settings(plan, points, taker)):
        progress(index, max(planned, index + 1), str(setting))
        if index in done and done[index].setting == setting:
            points.append(done[index])
            continue
        record, point, error = taker.measure(index, setting)
        record |= {"results": point.to_json(), "transcript": control.rig.context.transcript.take()}
        with control.interrupts.held():
            log.commit(Log.name_of("points", index), record)
        points.append(point)
        # Raising the drive with nothing coming out could be raising it into an open circuit.
        never_seen = all(earlier.problem for earlier in points) and not record["overrange"]
        if isinstance(error, NoSignalError) or never_seen:
            raise InstrumentError(f"receiver: point {index} ({setting}): {error}")
        control.alive()
    progress(len(points), len(points), "done")
    return points


def _close(log: LogWriter, name: str, session: dict[str, Any], error: BaseException | None) -> None:
    status = (
        "finished" if error is None else "interrupted" if isinstance(error, KeyboardInterrupt) else "failed"
    )
    end = {"status": status, "message": str(error or ""), "ended": _now()}
    try:
        log.commit(name, session | end)
        log.merge(end)
    except OSError as failure:
        message = (
            f"the points are kept in {log.path}.parts, where every command finds them; --resume merges them"
        )
        if error is None:
            raise OSError(f"{failure}; {message}") from failure
        _log.warning("%s", message)


def run_plan(
    setup: Setup,
    path: str | Path,
    *,
    mock: bool = False,
    resume: bool = False,
    force: bool = False,
    progress: Progress = lambda done, total, what: None,
) -> Run:
    """Check the whole plan, measure it into the log at ``path``, and leave the bench safe.

    ``resume`` keeps the points that the log already has. ``force`` replaces an existing log.
    """
    path, plan = Path(path), setup.require_plan()
    if resume and force:
        raise ValueError("--resume keeps the log and --force replaces it; give one of them")
    with hold([str(path.resolve())], "log"), Interrupts() as interrupts:
        earlier = Run(path) if resume and path.exists() else None
        if earlier is None:
            refuse_overwrite_log(path, force)
            flight, done = Preflight(setup, mock), {}
        else:
            _require_unchanged(earlier, {"plan": plan.model_dump(mode="json")})
            frames = {key: earlier.frame(*key) for key in product(plan.sweep.schemes, plan.sweep.modulations)}
            flight = Preflight(setup, mock, frames)
            _require_unchanged(earlier, _identity(flight))
            if earlier.status == "finished":
                LogWriter(path).merge({"status": "finished", "message": "", "ended": _now()})
                return Run(path)
            done = {point.index: point for point in earlier.analyze() if point.problem is None}
        flight.require_safe()
        path.parent.mkdir(parents=True, exist_ok=True)
        require_space(path.parent, _bytes_needed(flight, plan, len(done), path))

        log, failure, name = None, None, ""
        try:
            with take_bench(setup, flight.chain, mock, interrupts) as control:
                flight.ask_instruments(control)
                if earlier:
                    _require_unchanged(earlier, {"instruments": control.identities()})
                session = {"status": "unfinished", "started": _now(), "warnings": json.dumps(flight.warnings)}
                session["software"] = json.dumps(_software())
                with interrupts.held():
                    log = (
                        LogWriter(path)
                        if earlier
                        else LogWriter.create(path, _header(flight, control), force=force)
                    )
                    name = Log.name_of("sessions", len(log.numbers("sessions")))
                    log.commit(name, session)
                points = _measure_all(control, flight, log, done, progress)
        except BaseException as error:
            failure = error
            if isinstance(error, OSError) and error.errno == errno.ENOSPC:
                raise OSError(
                    errno.ENOSPC, f"the disk of {path} is full; free some space, then add --resume"
                ) from error
            raise
        finally:
            if log:  # only now, with RF off and the bias down
                with interrupts.held():
                    _close(
                        log, name, session | {"transcript": control.rig.context.transcript.take()}, failure
                    )
    return Run(path, points=points)
