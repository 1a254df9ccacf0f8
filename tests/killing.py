"""Kill a run at a random moment and check what is left. The benchmarks use this too."""

import subprocess
import sys
import time

import numpy as np

import testbed

PLAN = (
    "payload.blocks=20",
    "sweep.schemes=ofdm,slm",
    "sweep.input_dbm={start=0,stop=6,step=2}",
    "limits.search=true",
)
_CHILD = """
import sys, testbed
setup = testbed.load_setup(sys.argv[1], sys.argv[2], sys.argv[4:])
testbed.run_plan(setup, sys.argv[3], resume=True, progress=lambda done, total, what: print(done, what, flush=True))
"""


def kill_and_resume(setup, path, whole, rng, in_merge):
    """Returns whether the kill met a merge under way."""
    words = [sys.executable, "-c", _CHILD, setup.bench_path, setup.plan_path, path, *setup.overrides]
    last = len(whole.indices) if in_merge else rng.integers(len(whole.indices))
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as child:
        committed = next(int(line.split()[0]) for line in child.stdout if int(line.split()[0]) >= last)
        while in_merge and child.poll() is None and not any(path.parent.glob(f".{path.name}.*.tmp")):
            time.sleep(0.0005)
        time.sleep(rng.uniform(0, 0.012 if in_merge else 0.04))
        child.kill()
    left = testbed.open_log(path)
    merging = left.status == "finished" and path.with_name(f"{path.name}.parts").exists()
    assert len(left.indices) >= committed
    assert left.table() == whole.table()[: len(left.indices)]
    testbed.run_plan(setup, path, resume=True)
    resumed = testbed.open_log(path)
    assert (resumed.status, resumed.table()) == ("finished", whole.table())
    assert all(np.array_equal(resumed.samples(i).samples, whole.samples(i).samples) for i in whole.indices)
    assert sorted(path.parent.glob(f"*{path.name}*")) == [path]
    return merging
