"""The supply driver of the docs' page, as hardware: in a run, in the guardian and in ``off``."""

import runpy
from pathlib import Path

import pytest

import drivers
import testbed
from tests.pages import BLOCK
from tests.testbed.helpers import (
    NO_SEARCH,
    QUICK_BIAS,
    SMALL,
    command,
    outside_lab,
    run_words,
    sets,
    setup_in,
    went_down_in_order,
)
from tests.wire.bench import Wire, guardian_of, wait_for

PAGE = (Path(__file__).parents[2] / "docs" / "your-own.md").read_text("utf-8")
FILES = {title: code for _, title, code in BLOCK.findall(PAGE)}
DRIVER = FILES["lab/my_supply.py"]
OWN = tuple(f"{name}.driver=My_supply.py:MySupply" for name in ("gate", "drain"))


@pytest.fixture
def bench(tmp_path):
    """The world, and the keys that lead the driver to its emulator."""
    (tmp_path / "My_supply.py").write_text(DRIVER, "utf-8")
    rigol = ("gate.driver=rigol-dp800", "drain.driver=rigol-dp800", "guardian.retry_s=15")
    with outside_lab(setup_in(tmp_path, *SMALL, *QUICK_BIAS, *rigol, rig="vsg-analyser")) as (lab, setup):
        yield lab.world, (*setup.overrides, *OWN)


def test_the_examples_are_as_short_as_promised():
    assert len(FILES["lab/my_scheme.py"].splitlines()) < 20
    assert len(DRIVER.splitlines()) < 40


def test_a_run(bench, tmp_path):
    world, keys = bench
    command(*run_words(tmp_path, *keys))
    assert (world.harm, went_down_in_order(world.events)) == ([], True)
    assert testbed.open_log(tmp_path / "run.h5").analyze()[0].dc_power_w > 2.4


@pytest.mark.parametrize("rescuer", ["guardian", "off"])
def test_the_guardian_and_off_load_it(rescuer, bench, tmp_path):
    world, keys = bench
    with Wire(tmp_path / "spare") as starter:  # in another folder
        process = starter.start(*run_words(tmp_path, *keys, NO_SEARCH, "capture.settle_s=600"))
        wait_for(lambda: world.rf_on)
        if rescuer == "off":
            guardian_of(process).suspend()
            starter.callback(guardian_of(process).kill)
        else:
            (tmp_path / "My_supply.py").write_text("a half-made edit", "utf-8")
        process.kill()
        if rescuer == "off":
            command("off", "--bench", tmp_path / "bench.toml", *sets(*keys))
        wait_for(lambda: world.gate_v == 0)
    assert (world.harm, went_down_in_order(world.events)) == ([], True)


@pytest.mark.parametrize(
    ("old", "new", "status", "words"),
    [
        ("def is_limiting", "def limiting", 2, "line 4: a supply driver needs the methods is_limiting"),
        (
            "def set_output(self, on)",
            "def set_output(self)",
            2,
            "set_output must be a method that takes (self, on)",
        ),
        ("import drivers", "import drivres", 2, "line 1: ModuleNotFoundError"),
        ("return self.scpi.query", "return self.scpi.ask", 3, "line 37: AttributeError"),
        (
            'return self.scpi.number(f":MEAS:CURR? CH{self.n}")',
            "return float('nan')",
            3,
            "line 33: measure_current_a must return a finite",
        ),
    ],
)
def test_a_mistake_is_reported_with_its_file_and_line_before_rf_goes_on(
    old, new, status, words, bench, tmp_path
):
    world, keys = bench
    (tmp_path / "My_supply.py").write_text(DRIVER.replace(old, new), "utf-8")
    message = command(*run_words(tmp_path, *keys), status=status).stderr
    assert ("My_supply.py, line" in message, words in message) == (True, True), message
    assert ("rf on" in world.events, world.drain_v, world.gate_v) == (False, 0, 0)


OWN_LINK = """
class MySupply:
    EMULATED_AS = "rigol-dp800"
    def __init__(self, settings, context, name):
        raise AssertionError("it would connect by keys of its own")
for name in "identity read_back close check set_current_limit set_voltage set_output is_on is_limiting".split():
    setattr(MySupply, name, lambda *_: None)
MySupply.measure_voltage_v = MySupply.measure_current_a = MySupply.close
"""


@pytest.mark.parametrize(
    "code", [DRIVER.replace("EMULATED_AS", "UNUSED"), OWN_LINK], ids=["scpi", "own link"]
)
def test_mock_never_lets_it_reach_its_address(code, bench, tmp_path):
    world, keys = bench
    (tmp_path / "My_supply.py").write_text(code, "utf-8")
    assert "puts a simulated one in its place" in command(*run_words(tmp_path, *keys), "--mock").stderr
    assert world.events == []


def test_the_contract_finds_a_faulty_driver_and_runs_on_an_address(bench, tmp_path):
    world, keys = bench
    good = runpy.run_path(tmp_path / "My_supply.py")["MySupply"]
    assert len(drivers.check_driver(good, "supply")) == 6
    world.set_bias("gate", -5)
    address = setup_in(tmp_path, *keys).bench.drain.address
    assert len(drivers.check_driver(good, "supply", address=address, channel=2)) == 3
    assert ("drain 12.000" in world.events, world.drain_v) == (True, 0)

    class Blind(good):
        def is_limiting(self):
            return False

    with pytest.raises(drivers.ContractError, match="Blind fails says_when_it_limits"):
        drivers.check_driver(Blind, "supply")
