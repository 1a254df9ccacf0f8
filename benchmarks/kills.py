"""A hundred kills at random moments. Any lost point or unreadable file ends this with an AssertionError."""

import tempfile
from pathlib import Path

import numpy as np

import testbed
from tests.killing import PLAN, kill_and_resume


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, rng = Path(name), np.random.default_rng(0)
        setup = testbed.load_setup(*testbed.write_rig(folder), PLAN)
        whole = testbed.run_plan(setup, folder / "whole.h5")
        merges = [
            kill_and_resume(setup, folder / f"run{n:03d}.h5", whole, rng, n % 4 == 0) for n in range(100)
        ]
    print(
        f"{len(merges)} kills, {sum(merges)} of them in the final merge: every resumed run equals the whole one"
    )
