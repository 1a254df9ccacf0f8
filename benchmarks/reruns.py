"""Statistics over a hundred runs: how often ``compare`` errs, and how often the intervals of ``best`` cover."""

import tempfile
from pathlib import Path

import numpy as np

import testbed

RUNS = 100


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        files = testbed.write_rig(folder)

        def run(*overrides: str, log: str = "run.h5") -> testbed.Run:
            return testbed.run_plan(testbed.load_setup(*files, overrides), folder / log, force=True)

        plan = "sweep.input_dbm=[-4,2,9]"
        baseline = run(plan, log="baseline.h5")
        for change, target in (
            ("simulation.amplifier.saturation_dbm=40", "99 or more"),
            ("simulation.amplifier.saturation_dbm=39.5", "0"),
        ):
            passes = [
                testbed.compare_runs(baseline, run(plan, change, f"simulation.seed={2 + n}")).passed
                for n in range(RUNS)
            ]
            print(f"compare, {change}: {sum(passes)} of {RUNS} pass (target {target})", flush=True)

        sweep = "sweep.input_dbm={start=-4,stop=6,step=1}"
        long_run = run(sweep, "payload.blocks=10000", "payload.seed=0").best
        reruns = [run(sweep, f"payload.seed={1 + n}", f"simulation.seed={2 + n}").best for n in range(RUNS)]
    print_coverage(long_run, reruns)


def print_coverage(long_run: list[testbed.Best], reruns: list[list[testbed.Best]]) -> None:
    for truth, rows in zip(long_run, zip(*reruns, strict=True), strict=True):
        found = [row for row in rows if row.output_low_dbm is not None]
        covered = sum(row.output_low_dbm <= truth.output_dbm <= row.output_high_dbm for row in found)
        gains = sum(row.gain_low_db <= truth.gain_over_ofdm_db <= row.gain_high_db for row in found)
        scatter_db = np.std([row.output_dbm for row in found])
        print(
            f"best, {truth.scheme}: {truth.output_dbm:.2f} dBm in the long run, scatter {scatter_db:.3f} dB; of "
            f"{len(found)} intervals {covered} cover it, and {gains} the gain over OFDM (target 90 of 100)"
        )
