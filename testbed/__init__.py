"""Bench measurements, regression captures and offline analysis. Each name is imported on first use."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from testbed._shadowing import make_way

make_way()

if TYPE_CHECKING:
    from testbed.config.rigs import write_rig
    from testbed.config.setup import Setup, load_setup
    from testbed.demo import run_demo
    from testbed.live.calibrate import calibrate_bench
    from testbed.live.checking import check_bench
    from testbed.live.off import switch_off
    from testbed.live.runner import run_plan
    from testbed.live.safety import UnsafeError
    from testbed.live.selftest import SelfTest, replay_selftest, selftest_bench
    from testbed.offline.best import Best
    from testbed.offline.compare import Comparison, Tolerances, compare_runs
    from testbed.offline.files import FileOptions, convert_file, describe_file, generate_file
    from testbed.offline.fits import fit_file
    from testbed.offline.pairs import measure_file
    from testbed.offline.point import Point
    from testbed.offline.predistorters import predistort_file, predistorter_in
    from testbed.offline.run import Run, open_log
    from testbed.paper import run_paper
    from testbed.parallel import open_mapper
    from testbed.records import Probe
    from testbed.report import write_report

_HOMES = {
    "config.rigs": ["write_rig"],
    "config.setup": ["Setup", "load_setup"],
    "demo": ["run_demo"],
    "live.calibrate": ["calibrate_bench"],
    "live.off": ["switch_off"],
    "live.checking": ["check_bench"],
    "live.runner": ["run_plan"],
    "live.safety": ["UnsafeError"],
    "live.selftest": ["SelfTest", "replay_selftest", "selftest_bench"],
    "offline.best": ["Best"],
    "offline.compare": ["Comparison", "Tolerances", "compare_runs"],
    "offline.files": ["FileOptions", "convert_file", "describe_file", "generate_file"],
    "offline.fits": ["fit_file"],
    "offline.pairs": ["measure_file"],
    "offline.point": ["Point"],
    "offline.predistorters": ["predistort_file", "predistorter_in"],
    "offline.run": ["Run", "open_log"],
    "paper": ["run_paper"],
    "parallel": ["open_mapper"],
    "records": ["Probe"],
    "report": ["write_report"],
}
__all__ = [
    "Best",
    "Comparison",
    "FileOptions",
    "Point",
    "Probe",
    "Run",
    "SelfTest",
    "Setup",
    "Tolerances",
    "UnsafeError",
    "calibrate_bench",
    "check_bench",
    "compare_runs",
    "convert_file",
    "describe_file",
    "fit_file",
    "generate_file",
    "load_setup",
    "measure_file",
    "open_log",
    "open_mapper",
    "predistort_file",
    "predistorter_in",
    "replay_selftest",
    "run_demo",
    "run_paper",
    "run_plan",
    "selftest_bench",
    "switch_off",
    "write_report",
    "write_rig",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"testbed.{module}"), name)
    raise AttributeError(f"module 'testbed' has no attribute {name!r}")
