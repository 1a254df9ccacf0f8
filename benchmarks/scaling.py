"""Time and memory of a run, its analysis and its report, for ten times the points."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import testbed


def _cost(*words: object) -> tuple[float, float]:
    """Seconds, and the peak resident memory in MB, of one command."""
    start = time.perf_counter()
    command = [sys.executable, "-m", "testbed", *map(str, words)]
    child = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(f"{command} failed")
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, costs = Path(name), []
        bench, plan = testbed.write_rig(folder)
        _cost("run", plan, "--bench", bench, "-o", folder / "warm.h5", "--set", "sweep.input_dbm=0")
        for repeats in (1, 10):
            log = folder / f"{repeats}.h5"
            costs.append(
                {
                    "run": _cost(
                        "run", plan, "--bench", bench, "-o", log, "--set", f"sweep.repeats={repeats}"
                    ),
                    "analyze": _cost("analyze", log, "--json"),
                    "report": _cost("report", log, "-o", log.with_suffix(".html")),
                }
            )
    for step, (seconds, megabytes) in costs[0].items():
        more_s, more_mb = costs[1][step]
        print(
            f"{step}, 840 points over 84: time × {more_s / seconds:.1f} (target 12), "
            f"memory × {more_mb / megabytes:.2f} (target 1.5); 84 take {seconds:.1f} s and {megabytes:.0f} MB"
        )
