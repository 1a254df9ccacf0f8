"""The guardian and ``off`` with supplies on the ``scpi`` driver, and the guardian of a self-test."""

import json

from tests.drivers.rigs import DESCRIBED
from tests.testbed.helpers import NO_SEARCH, command, sets
from tests.wire.bench import Wire, wait_for

E36313A = DESCRIBED["supply"] | {
    "driver": "scpi",
    "identity": "E36313A",
    "max_v": 25,
    "set_voltage": "VOLT {value},(@{channel})",
    "get_voltage": "VOLT? (@{channel})",
    "set_current_limit": "CURR {value},(@{channel})",
    "get_current_limit": "CURR? (@{channel})",
    "output_on": "OUTP ON,(@{channel})",
    "output_off": "OUTP OFF,(@{channel})",
    "get_output": "OUTP? (@{channel})",
    "measure_voltage": "MEAS:VOLT? (@{channel})",
    "measure_current": "MEAS:CURR? (@{channel})",
}
DESCRIBING = [
    f"{name}.{key}={json.dumps(value)}" for name in ("gate", "drain") for key, value in E36313A.items()
]


def assert_went_down_in_order(wire):
    assert (wire.down, wire.harm(), wire.world.harm, wire.bias_moved_under_rf_s) == (True, [], [], None)


def test_the_guardian_switches_described_supplies_off(tmp_path):
    with Wire(tmp_path) as wire:
        process = wire.start(*wire.run_words(NO_SEARCH, *DESCRIBING))
        wire.at_burst(1, process.kill)
        wait_for(lambda: wire.bursts and wire.down)
        assert_went_down_in_order(wire)


def test_off_does_too_whatever_else_is_wrong_with_the_file(tmp_path):
    with Wire(tmp_path) as wire:
        wire.leave_on()
        command(*wire.off_words(*DESCRIBING, "amplifier.gian_db=3", "drain.pause_s=-1"))
        assert_went_down_in_order(wire)


def test_a_killed_selftest_is_switched_off(tmp_path):
    with Wire(tmp_path) as wire:
        process = wire.start("selftest", "--bench", "bench.toml", "--amplifier-out", *sets(*wire.overrides))
        wire.at_burst(1, process.kill)
        wait_for(lambda: wire.bursts and wire.down)
        assert_went_down_in_order(wire)
