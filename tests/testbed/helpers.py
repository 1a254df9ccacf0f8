"""Small benches and plans for the tests."""

import contextlib
import json
from dataclasses import replace
from unittest import mock

from click.testing import CliRunner

import testbed
from drivers.emulators.lab import Lab
from testbed.cli import cli
from testbed.config.bench import ROLES
from testbed.live.rig import build_world

SMALL = ("payload.blocks=20", "sweep.schemes=ofdm,slm", "sweep.input_dbm=[0,2,4]")
# For a run in a process of its own, which then does not spend half a second loading numba.
NO_SEARCH = "sweep.schemes=ofdm,dft-s-ofdm"
# Half the samples of the starting plan, and still room for the adjacent channels.
COARSE = "waveform.oversampling=5"
QUICK_BIAS = (
    "bias.settle_s=0",
    "bias.pinch_off_v=-3.2",
    "bias.gate_step_v=0.4",
    "bias.drain_step_v=12",
    "capture.settle_s=0",
)


def setup_in(folder, *overrides, rig="sim"):
    if not (folder / "bench.toml").exists():
        testbed.write_rig(folder, rig)
    return testbed.load_setup(folder / "bench.toml", folder / "plan.toml", overrides)


def run_in(folder, *overrides, rig="sim", name="run.h5", **options):
    return testbed.run_plan(setup_in(folder, *overrides, rig=rig), folder / name, mock=True, **options)


def sets(*overrides):
    return [word for override in overrides for word in ("--set", override)]


def run_words(folder, *overrides, name="run.h5"):
    return [
        "run",
        str(folder / "plan.toml"),
        "--bench",
        str(folder / "bench.toml"),
        "-o",
        str(folder / name),
        *sets(*overrides),
    ]


def command(*words, status=0):
    result = CliRunner().invoke(cli, [str(word) for word in words], catch_exceptions=False)
    assert result.exit_code == status, result.output
    assert "Traceback" not in result.stderr or "--debug" in words
    assert "unexpected" not in result.stderr
    return result


def json_of(*words):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(command(*words, "--json").stdout, parse_constant=refuse)


def report_text(log, *words, drawn=()):
    """Every figure is worked out, but of a condition's only those named are drawn, which is the slow part."""
    from testbed.figures.condition import condition_charts

    def named(run, condition):
        return [chart for chart in condition_charts(run, condition) if chart.name in drawn]

    page = log.with_suffix(".html")
    with mock.patch("testbed.report.condition_charts", named):
        command("report", log, "-o", page, *words)
    return page.read_text("utf-8")


@contextlib.contextmanager
def outside_lab(setup):
    """Emulators that the controller takes for hardware. Gives the lab, and a set-up that points at it."""
    with Lab(build_world(setup.bench, setup.bench_path.parent)) as lab:
        attached = {
            name: lab.attach(name, ROLES[name], settings)
            for name, settings in setup.bench.instruments.items()
        }
        addresses = tuple(f"{name}.address='{settings.address}'" for name, settings in attached.items())
        yield (
            lab,
            replace(
                setup, bench=setup.bench.model_copy(update=attached), overrides=setup.overrides + addresses
            ),
        )


def went_down_in_order(events):
    """After the last RF: the gate to pinch-off, the drain to zero, and only then the gate off."""
    after = events[len(events) - 1 - events[::-1].index("rf off") :]
    steps = [event.replace("-0.000", "0.000") for event in after]
    return steps[1].startswith("gate -") and steps[2:] == ["drain 0.000", "gate 0.000"]
