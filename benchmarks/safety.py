"""300 runs with one to three things wrong, judged from the wire, and 100 healthy ones that must not be stopped."""

import logging
import multiprocessing
import os
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from drivers import InstrumentError
from tests.wire.scenarios import healthy_run, troubled_run


def _troubled(seed: int) -> tuple[str, int, list[str]]:
    with tempfile.TemporaryDirectory() as name:
        return troubled_run(Path(name), seed)


def _healthy(seed: int) -> tuple[str, float] | str:
    logging.getLogger("testbed").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as name:
        try:
            return healthy_run(Path(name), seed)
        except InstrumentError as error:
            return str(error)


def main() -> None:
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
