"""The time of ``analyze`` against two earlier versions, and the cost of ten times the points."""

import contextlib
import json
import os
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import psutil

from benchmarks.earlier import PRESENT, RELEASE, Version, earlier
from testbed.parallel import cores

EARLIER = (RELEASE, "e1b34ff")  # the release, and the last version that analysed on one core
TURNS = 2
_COMMAND = ("-m", "testbed")
_PACKAGES = ("waveforms", "captures", "calibration", "drivers", "testbed")


@dataclass(frozen=True)
class _Cost:
    seconds: float
    cpu_s: float
    megabytes: float


def _held_mb(process: psutil.Process) -> float:
    """With its workers. Each is charged its share of the pages that they have in common."""
    total = 0
    with contextlib.suppress(psutil.Error):
        for each in (process, *process.children(recursive=True)):
            total += each.memory_full_info().pss
    return total / 1e6


def _cost(version: Version, *words: object, memory: bool = False) -> _Cost:
    """Of one whole command. Watching its memory takes some of a core, so that is not done when time is judged."""
    before, start, megabytes = os.times(), time.perf_counter(), 0.0
    child = version.start(*_COMMAND, *words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while memory and child.poll() is None:
        megabytes = max(megabytes, _held_mb(psutil.Process(child.pid)))
        time.sleep(0.1)
    if child.wait():
        raise RuntimeError(f"{child.args} failed")
    after = os.times()
    cpu_s = after.children_user + after.children_system - before.children_user - before.children_system
    return _Cost(time.perf_counter() - start, cpu_s, megabytes)


def _running(version: Version, folder: Path) -> tuple[object, ...]:
    """The words that run that version's starting plan, but for the log's name."""
    version.run(*_COMMAND, "init", folder, "--rig", "sim")
    return "run", folder / "plan.toml", "--bench", folder / "bench.toml", "-o"


def _points(version: Version, log: Path) -> list[dict[str, object]]:
    return list(json.loads(version.run(*_COMMAND, "analyze", log, "--json"))["points"])


def _largest_change_db(old: list[dict[str, object]], new: list[dict[str, object]]) -> float:
    return max(
        abs(value - other[name])
        for one, other in zip(old, new, strict=True)
        for name, value in one.items()
        if name.endswith(("_db", "_dbm")) and isinstance(value, float)
    )


def _against(commit: str, folder: Path) -> None:
    log = folder / "run.h5"
    with earlier(commit) as old:
        for version in (old, PRESENT):  # as installing does
            version.run("-m", "compileall", "-q", *(version.root / name for name in _PACKAGES))
        old.run(*_COMMAND, *_running(old, folder), log)
        points = _points(PRESENT, log)
        turns = [[_cost(version, "analyze", log) for version in (old, PRESENT)] for _ in range(TURNS)]
        # The release defined some figures otherwise.
        change_db = None if commit == RELEASE else _largest_change_db(_points(old, log), points)
    was, now = (min(costs, key=lambda cost: cost.seconds) for costs in zip(*turns, strict=True))
    print(
        f"analyze of {commit}'s starting plan, {len(points)} points, on {cores()} cores: "
        f"time × {now.seconds / was.seconds:.2f} (target 0.5), {now.seconds:.1f} s against {was.seconds:.1f}; "
        f"processor time × {now.cpu_s / was.cpu_s:.2f}"
        + ("" if change_db is None else f"; no figure moved by over {change_db:.0e} dB (target 1e-03)"),
        flush=True,
    )


def _tenfold(folder: Path) -> None:
    """On the paper's six schemes, at the levels of the release's plan."""
    plan = (
        *("--set", 'sweep.schemes=["ofdm", "clipping", "slm", "pts", "da-frfdm", "da-frfdm-exhaustive"]'),
        *("--set", "sweep.input_dbm={ start = -4, stop = 9, step = 1 }"),
    )
    running, costs = _running(PRESENT, folder), []
    PRESENT.run(*_COMMAND, *running, folder / "warm.h5", *plan, "--set", "sweep.input_dbm=0")
    for repeats in (1, 10):
        log = folder / f"{repeats}.h5"
        commands = (
            (*running, log, *plan, "--set", f"sweep.repeats={repeats}"),
            ("analyze", log),
            ("report", log, "-o", log.with_suffix(".html")),
        )
        costs.append({words[0]: _cost(PRESENT, *words, memory=True) for words in commands})
    for step, few in costs[0].items():
        many = costs[1][step]
        print(
            f"{step}, 840 points over 84: time × {many.seconds / few.seconds:.1f} (target 12), "
            f"memory × {many.megabytes / few.megabytes:.2f} (target {1.2 if step == 'analyze' else 1.5}); "
            f"84 take {few.seconds:.1f} s and {few.megabytes:.0f} MB"
        )


def main() -> None:
    for commit in EARLIER:
        with tempfile.TemporaryDirectory() as folder:
            _against(commit, Path(folder))
    with tempfile.TemporaryDirectory() as folder:
        _tenfold(Path(folder))
