"""A plan without levels: its bench time, its distance from a dense sweep, and how often its intervals cover."""

import tempfile
from collections import Counter
from pathlib import Path

import testbed
from benchmarks import bench_time
from benchmarks.reruns import print_coverage

RIG, RUNS = "vsg-analyser", 100
ASKED = (bench_time.SIX_SCHEMES, "sweep.input_dbm=false")


def _captures(run: testbed.Run) -> Counter[str]:
    return Counter(point.scheme for point in run.analyze())


def against_a_sweep(folder: Path) -> None:
    files = testbed.write_rig(folder, RIG)
    time = bench_time.measure(RIG, ASKED, folder / "asked.h5")
    bench_time.show(f"{RIG}, six schemes without levels (target 1/3)", time, 6, bench_time.baseline(RIG))
    estimate = testbed.check_bench(testbed.load_setup(*files, ASKED), mock=True).estimate
    size_mb = (folder / "asked.h5").stat().st_size / 1e6
    print(
        f"  check foretold {estimate.duration_s:.0f} s, and {estimate.log_bytes / 1e6:.0f} MB for {size_mb:.0f}"
    )
    sweep = testbed.load_setup(*files, [ASKED[0], "sweep.input_dbm={start=-2,stop=6,step=0.2}"])
    asked, dense = (
        testbed.open_log(folder / "asked.h5"),
        testbed.run_plan(sweep, folder / "dense.h5", mock=True),
    )
    for ours, theirs in zip(asked.best, dense.best, strict=True):
        print(
            f"  {ours.scheme}: {ours.output_dbm - theirs.output_dbm:+.3f} dB from a sweep in 0.2 dB steps "
            f"(target 0.05), from {_captures(asked)[ours.scheme]} captures (target 5)",
            flush=True,
        )


def coverage(folder: Path) -> None:
    files = testbed.write_rig(folder)

    def run(*overrides: str) -> testbed.Run:
        return testbed.run_plan(
            testbed.load_setup(*files, [*ASKED, *overrides]), folder / "run.h5", force=True
        )

    long_run, reruns, counts = run("payload.blocks=10000", "payload.seed=0").best, [], Counter[int]()
    for number in range(RUNS):
        reruns.append((rerun := run(f"payload.seed={1 + number}", f"simulation.seed={2 + number}")).best)
        counts.update(_captures(rerun).values())
    print_coverage(long_run, reruns)
    print("Curves by their count of captures:", dict(sorted(counts.items())))


def main() -> None:
    for part in (against_a_sweep, coverage):
        with tempfile.TemporaryDirectory() as name:
            part(Path(name))
