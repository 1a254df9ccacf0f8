"""``scpi`` supplies whose commands act on whichever output is selected, and ``off`` from a faulty table."""

import json

import pytest

import testbed
from testbed.config.outputs import Outputs, read_outputs
from testbed.live import shutdown
from testbed.live.shutdown import Shutdown, connections
from tests.drivers.transports import serving

BARE = {
    "set_voltage": "VOLT {value}",
    "get_voltage": "VOLT?",
    "set_current_limit": "CURR {value}",
    "get_current_limit": "CURR?",
    "output_on": "OUTP ON",
    "output_off": "OUTP OFF",
    "get_output": "OUTP?",
    "measure_voltage": "MEAS:VOLT?",
    "measure_current": "MEAS:CURR?",
}
NAMED = {key: f"INST:NSEL {{channel}};:{text}" for key, text in BARE.items()}
REST = """[amplifier]
gain_db = 30
max_input_dbm = 20
saturation_dbm = 40
[paths.output]
loss_db = 40
[source]
driver = "sim"
[receiver]
driver = "sim"
damage_dbm = 20
[bias]
drain_v = 28
max_drain_v = 32
drain_limit_a = 2
discharge_s = 0
"""
GATED = "pinch_off_v = -3.5\nmax_gate_v = -2\nquiescent_a = 0.1\n"


class Supply:
    """Biased, with the gate on output 1, which is selected, and the drain on 2."""

    def __init__(self):
        self.selected, self.volts, self.on = 1, {1: 2.9, 2: 28.0}, {1: True, 2: True}
        self.errors, self.harmed = [], False

    def __call__(self, message):
        reply = None
        for unit in message.decode().strip().split(";"):
            header, _, value = unit.lstrip(":").partition(" ")
            volts, on = self.volts[self.selected], self.on[self.selected]
            answers = {"*IDN?": "ACME,PS2,1,1", "VOLT?": volts, "OUTP?": int(on), "MEAS:VOLT?": volts * on}
            if header == "INST:NSEL":
                self.selected = int(value)
            elif header == "VOLT":
                self.volts[self.selected] = float(value)
            elif header == "OUTP":
                self.on[self.selected] = value == "ON"
            elif header == "SYST:ERR?":
                reply = self.errors.pop() if self.errors else "0"
            elif (reply := answers.get(header)) is None:
                self.errors.append("-113")
            self.harmed |= self.volts[2] * self.on[2] > 1 and self.volts[1] * self.on[1] < 2.9
        return b"" if reply is None else f"{reply}\n".encode()


@pytest.fixture
def lab(tmp_path, monkeypatch):
    monkeypatch.setattr(shutdown, "LAG_S", 0.006, raising=False)
    with serving(supply := Supply()) as address:

        def write(drain, gate=None, more=""):
            text = REST + (GATED if gate else "")
            for name, channel, keys in (("gate", 1, gate), ("drain", 2, drain)):
                if keys:
                    usual = {"driver": "scpi", "address": address, "identity": "PS2", "channel": channel}
                    usual |= {
                        "max_v": 32,
                        "max_a": 5,
                        "reversed_leads": name == "gate",
                        "get_error": "SYST:ERR?",
                    }
                    lines = [f"{key} = {json.dumps(value)}\n" for key, value in (usual | keys).items()]
                    text += f"[{name}]\n{''.join(lines)}"
            (path := tmp_path / "bench.toml").write_text(text + more)
            return path

        yield supply, write


def take_down(path):
    """As the guardian does it for ``off``."""
    found = read_outputs(path)
    del found.instruments["source"]
    passed_on = Outputs.from_tree(found.tree(), path.parent)
    assert passed_on.instruments == found.instruments
    down = Shutdown(found)
    with connections(found, hasty=True) as reach:
        down.attempt(reach)
    return " ".join(down.problems)


@pytest.mark.parametrize(
    ("gate", "drain"),
    [
        (BARE, BARE),
        (NAMED, BARE),
        (BARE, NAMED),
        (NAMED, NAMED | {"output_off": ":output:state 0"}),
        (BARE | {"setup": ["INST:NSEL {channel}"]},) * 2,
    ],
)
def test_commands_that_could_act_on_either_output_are_never_sent(lab, gate, drain):
    supply, write = lab
    with pytest.raises(ValueError, match="has to name its output"):
        testbed.load_setup(path := write(drain, gate))
    assert take_down(path).count("has to name its output") == 2
    assert (supply.harmed, supply.volts) == (False, {1: 2.9, 2: 28})


def test_nor_if_the_other_table_is_unusable(lab):
    supply, write = lab
    assert "has to name its output" in take_down(write(BARE, NAMED | {"driver": "scip"}))
    assert not supply.harmed


@pytest.mark.parametrize(
    "setup",
    [
        'setup = ["INST:NSEL {channel}"]',
        'setup = "INST:NSEL {channel}"',
        'setup = [\n  "INST:NSEL 1", # first\n  "INST:NSEL {channel}",\n]\n[calibration]\nmax_age_days = 30 days',
    ],
)
def test_setup_selects_the_output_before_the_first_question(lab, setup):
    supply, write = lab
    found = read_outputs(path := write(BARE, more=setup))
    supply.on[1] = False
    with connections(found, hasty=True) as reach:
        assert reach("drain").is_on()
    supply.selected = 1
    assert (take_down(path), supply.on[2]) == ("", False)


@pytest.mark.parametrize(
    "setup", ['setup = ["INST:NSEL 2"', "setup = 2", 'init = ["INST:NSEL 2"]', 'setup = ["INST:NSLE 2"]']
)
def test_a_setup_that_is_unreadable_or_rejected_leaves_the_drain_in_doubt(lab, setup):
    _, write = lab
    assert "IT MAY STILL BE ON" in take_down(write(BARE, more=setup))


@pytest.mark.parametrize(
    "text",
    [
        "INST:NSEL {channel};:OUTP OFF",
        "output:state 0",
        ":OUTP1 ON",
        "OUTP:GEN OFF",
        "OUTP:TRAC OFF;STAT OFF",
        "SYST:REM; :SOURce1:VOLTage:LEVel 0",
        "APPL 0,1",
    ],
)
def test_a_setup_that_switches_or_sets_is_refused_and_not_sent(lab, text):
    supply, write = lab
    with pytest.raises(ValueError, match="setup must not switch"):
        testbed.load_setup(path := write(NAMED, NAMED | {"setup": [text]}))
    assert (take_down(path), supply.harmed, supply.on) == ("", False, {1: False, 2: False})


def test_so_is_one_in_the_other_outputs_own_words(lab):
    _, write = lab
    testbed.load_setup(write(NAMED, NAMED | {"setup": ["INST:NSEL 1", "VOLT:PROT 5", "OUTP:TRAC OFF"]}))
    with pytest.raises(ValueError, match=r"gate\.setup must not switch"):
        testbed.load_setup(write(NAMED | {"output_on": "OP{channel} 1"}, NAMED | {"setup": ["op2 1"]}))


@pytest.mark.parametrize("key", [*BARE, "identity", "max_v", "max_a"])
def test_off_does_what_it_can_without_any_one_key(lab, key):
    supply, write = lab
    problems = take_down(write(NAMED | {key: [3]}, NAMED))
    assert (supply.volts[2] * supply.on[2], supply.harmed) == (0, False)
    unconfirmed = key in ("output_off", "get_output", "measure_voltage")
    assert (f"drain.{key} is missing or faulty" in problems, supply.on[1]) == (unconfirmed, unconfirmed)
