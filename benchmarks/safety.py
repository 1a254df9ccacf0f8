"""300 runs with one to three things wrong, judged from the wire, and 100 healthy ones that must not be stopped."""

import logging
import multiprocessing
import os
import signal
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from drivers import InstrumentError
from tests.wire.bench import Wire, guardian_of, wait_for
from tests.wire.scenarios import healthy_run, troubled_run


def _troubled(seed: int) -> tuple[str, int, list[str]]:
    with tempfile.TemporaryDirectory(
        ignore_cleanup_errors=True
    ) as name:  # a guardian may still be signing off
        return troubled_run(Path(name), seed)


def _healthy(seed: int) -> tuple[str, float] | str:
    logging.getLogger("testbed").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as name:
        try:
            return healthy_run(Path(name), seed)
        except InstrumentError as error:
            return str(error)


def _reaction_s(how: str) -> tuple[float, float]:
    """From the event until RF is off, and until the run has ended. An `off` is timed from its start as a command."""
    with tempfile.TemporaryDirectory() as name, Wire(Path(name), "capture.settle_s=600") as wire:
        # A library that keeps the interpreter's lock, so that no handler runs.
        hang = "time.sleep = lambda s, nap=time.sleep: (ctypes.PyDLL(None).sleep if os.path.exists('hang') else nap)"
        hang += "(100 if os.path.exists('hang') else s)"
        run = wire.start(script=f"import ctypes, os, time\n{hang}\ntestbed.run_plan(setup, 'run.h5')")
        wait_for(lambda: wire.rf_on and time.monotonic() - wire.bursts[-1].time_s > 1)
        if how == "hung":
            (wire.folder / "hang").touch()
            time.sleep(0.5)
        elif how == "suspended":
            run.send_signal(signal.SIGSTOP)
        began_s = time.monotonic()
        if how == "guardian":
            guardian_of(run).kill()
        else:
            off = wire.start(*wire.off_words(), "--release")
        run.wait()
        ended_s = time.monotonic()
        wait_for(lambda: wire.down and (how == "guardian" or off.poll() is not None))
        return wire.rf_off_s - began_s, ended_s - began_s


def main() -> None:
    for how, what in (
        ("guardian", "the guardian is killed (target 1 s)"),
        ("suspended", "off, to a suspended run (target 5 s)"),
        ("hung", "off, to a hung run (target 5 s)"),
    ):
        rf_s, end_s = map(max, zip(*(_reaction_s(how) for _ in range(3)), strict=True))
        print(
            f"{what}: RF off after {rf_s:.2f} s, and the run ended after {end_s:.2f} s, at worst of 3",
            flush=True,
        )
    workers = 2 * (os.cpu_count() or 1)  # much of the time goes in waiting for links
    statuses, unsafe, stopped, back_offs_db = Counter[int](), 0, 0, []
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        for seed, outcome in enumerate(pool.map(_healthy, range(100))):
            if isinstance(outcome, str):
                stopped += 1
                print(f"healthy run {seed}: {outcome}", flush=True)
            else:
                back_offs_db.append(outcome[1])
        median_db = sorted(back_offs_db)[len(back_offs_db) // 2]
        print(
            f"{stopped} of 100 healthy runs were stopped (target 0); median least back-off {median_db:.1f} dB",
            flush=True,
        )
        for seed, (story, status, wrong) in enumerate(pool.map(_troubled, range(300))):
            statuses[status] += 1
            if wrong:
                unsafe += 1
                print(f"troubled run {seed} ({story}): {wrong}", flush=True)
    print(
        f"{unsafe} of 300 troubled runs passed a limit or did not end down (target 0); exits {dict(statuses)}"
    )
