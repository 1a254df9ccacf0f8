"""Keeps the cores busy under ``pytest -n auto``, and keeps its workers from doing the same work."""

import compileall
import gc
import os
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
_PACKAGES = ("waveforms", "captures", "calibration", "drivers", "testbed")
_SPARE_WORKERS = 2  # for the tests that mostly wait: on a timeout, a dead link or another process
_QUICK_FOLDERS = ("calibration", "captures", "waveforms")
_SLOW_SHARE = 0.8  # of the queue. Quick tests alone fill the rest, so that the workers end together
_USE_EACH_KERNEL = """
import numpy as np, waveforms, waveforms.resample
symbols = waveforms.random_symbols("qpsk", (1, 64), 1)
waveforms.resample.resample(symbols[0], 0.0, 1.0, 1)
for name in waveforms.schemes.SCHEMES:
    waveforms.make_scheme(name).encode(symbols)
waveforms.make_scheme("da-frfdm", amplifier=np.tanh).encode(symbols)
"""


def _shares_a_run(item):
    definitions = item._fixtureinfo.name2fixturedefs.values()
    return any(found[-1].scope == "module" for found in definitions)


def _spread(items):
    """Each folder's tests evenly over the queue, so that those that wait run beside those that compute."""
    folders, places = defaultdict(list), {}
    for item in items:
        folders[item.path.parent.name].append(item)
    for folder, own in folders.items():
        share = 1 if folder in _QUICK_FOLDERS else _SLOW_SHARE
        places |= {item: share * number / len(own) for number, item in enumerate(own)}
    items.sort(key=places.get)


class Scheduling:
    def __init__(self):
        self._compiling = None
        # Python's default has the collector take a twentieth of the time.
        gc.set_threshold(20_000)
        places = [str(ROOT / "tests" / "children"), os.environ.get("PYTHONPATH")]
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, places))

    @pytest.hookimpl(optionalhook=True, wrapper=True)
    def pytest_xdist_auto_num_workers(self):
        cores = yield
        return cores if "PYTEST_XDIST_AUTO_NUM_WORKERS" in os.environ else cores + _SPARE_WORKERS

    @pytest.hookimpl(optionalhook=True)
    def pytest_xdist_setupnodes(self):
        # Hundreds of processes import these, and under PYTHONDONTWRITEBYTECODE each would compile them.
        for package in _PACKAGES:
            compileall.compile_dir(ROOT / package, quiet=2)
        # numba fills its cache while the workers collect. If that fails, the tests will say why.
        self._compiling = subprocess.Popen([sys.executable, "-c", _USE_EACH_KERNEL], cwd=ROOT)

    @pytest.hookimpl(optionalhook=True)
    def pytest_xdist_node_collection_finished(self):
        self._compiling.wait()

    @pytest.hookimpl(tryfirst=True)  # before xdist reads the groups
    def pytest_collection_modifyitems(self, config, items):
        if not hasattr(config, "workerinput"):
            return
        # One worker takes all of a file's tests that use its module fixtures, which are then made once.
        for item in items:
            if _shares_a_run(item) and not item.get_closest_marker("xdist_group"):
                item.add_marker(pytest.mark.xdist_group(item.path.stem))
        _spread(items)

    def pytest_collection_finish(self):
        gc.freeze()  # the modules and the tests last to the end
