"""``testbed selftest``, judged by the emulators' own state."""

import json
import re
from pathlib import Path

import pytest
from click.testing import CliRunner

import testbed
from drivers.emulators import outputs
from drivers.emulators.grammar import ScpiError
from drivers.instruments.scpi_supply import DescribedSupplySettings
from drivers.scpi import survey
from drivers.settings import SourceSettings
from testbed.cli import cli
from testbed.live import shutdown
from testbed.live.locks import BusyError
from testbed.live.selftest import replay_selftest, selftest_bench, trial
from testbed.live.selftest import session as selftest_session
from testbed.live.selftest.transcript import Scrubber
from tests.drivers.rigs import DESCRIBED
from tests.testbed.helpers import command, json_of, outside_lab, sets, setup_in

WITNESSES = sorted(Path(__file__).with_name("witnesses").glob("*.txt"))
QUICK = ("power_meter.zero_s=0", "power_meter.averages=1", "bias.discharge_s=0.1")


@pytest.fixture
def bench(tmp_path, monkeypatch):
    """Emulators that are taken for hardware, without the guardian that tests/wire tries."""
    monkeypatch.setattr(selftest_session, "Guardian", lambda *_: None)
    monkeypatch.setattr("testbed.live.session.hand_over", lambda *_, **__: "")
    monkeypatch.setattr("testbed.live.session._CONNECTING_S", 0)
    monkeypatch.setattr(shutdown, "PATIENCE_S", 0.2)
    monkeypatch.setattr(shutdown, "LAG_S", 0.006)
    monkeypatch.setattr(survey, "_PROMPT_S", 0.05)
    with outside_lab(setup_in(tmp_path, *QUICK, rig="vsg-analyser")) as (lab, setup):
        lab.world.connect("through")
        yield lab, setup


def spoil(lab, name, header, how):
    """Every message of the instrument that starts so is rejected, lost, or answered with nonsense."""
    emulator = lab.emulators[name]
    sound = emulator.execute

    def execute(message):
        if not emulator.describe(message).startswith(header):
            return sound(message)
        if how == "rejected":
            emulator.queue(ScpiError(-113, "Undefined header"))
        return b"what?\n" if how == "nonsense" else b""

    emulator.execute = execute


def assert_off(lab):
    assert (lab.world.rf_on, lab.world.harm) == (False, [])
    assert not any(output.on for output in lab.emulators["drain"].outputs)


def named(result):
    return [(failure.instrument, re.split("[ ;]", failure.command)[0]) for failure in result.failures]


@pytest.mark.parametrize("rig", ["sim", "usrp", "vsg-scope", "vsg-analyser"])
@pytest.mark.parametrize("age", ["new", "old"])
def test_a_sound_bench_passes(rig, age, tmp_path):
    bench, _ = testbed.write_rig(tmp_path, rig)
    found = json_of("selftest", "--bench", bench, "--mock", *sets(f"simulation.instruments={age}"))
    assert (found["failures"], found["left_off"]) == ([], True)
    steps = {(each["instrument"], each["step"]) for each in found["timings"]}
    assert steps > {("source", "rf_on"), ("receiver", "capture"), ("gate", "rise"), ("power_meter", "zero")}


FIVES = [
    [
        ("source", "SOUR1:FREQ:OFFS ", "rejected"),
        ("source", "SOUR1:POW:PEP?", "rejected"),
        ("receiver", "SWE:COUN ", "lost"),
        ("receiver", "STAT:QUES:POW:COND?", "nonsense"),
        ("drain", "MEAS:VOLT? (@2)", "rejected"),
    ],
    [
        ("source", "SOUR1:BB:ARB:CLOC? MAX", "lost"),
        ("source", "*RST", "rejected"),
        ("power_meter", "CAL:ZERO:AUTO", "rejected"),
        ("power_meter", "FETC?", "lost"),
        ("receiver", "TRAC:IQ:DATA:MEM?", "rejected"),
    ],
]


@pytest.mark.parametrize("broken", FIVES)
def test_five_broken_commands_are_named_and_a_replay_finds_them_again(bench, broken, tmp_path):
    lab, setup = bench
    setup = testbed.load_setup(
        setup.bench_path,
        setup.plan_path,
        (*setup.overrides, *(f"{name}.timeout_s=0.7" for name, *_ in broken)),
    )
    for name, header, how in broken:
        spoil(lab, name, header, how)
    result = selftest_bench(setup, tmp_path / "said.txt", ask=lambda _: True)
    wanted = {(name, header.split(" ")[0].replace("SWE:COUN", "SWE:COUN?")) for name, header, _ in broken}
    assert set(named(result)) == wanted
    assert_off(lab)
    assert result.left_off
    assert named(replay_selftest(tmp_path / "said.txt")) == named(result)


def test_it_sends_every_command_that_a_run_does(bench):
    lab, setup = bench
    assert selftest_bench(setup, ask=lambda _: True).failures == []
    sent = {re.sub(r" [^;]*", "", text) for _, text in lab.commands}
    for driver in ("rs-smw", "rs-fsw", "rs-nrp", "keysight-e36xx"):
        lines = (Path(__file__).parents[1] / "drivers" / "transcripts" / f"{driver}.txt").read_text("utf-8")
        assert {re.sub(r" [^;]*", "", line) for line in lines.splitlines()} <= sent
    assert lab.world.events == [
        "drain 0.250",
        "drain 0.500",
        "drain 0.000",
        "gate -5.000",
        "gate 0.000",
        "rf on",
        "rf off",
    ]


@pytest.mark.parametrize(
    ("name", "header", "never"),
    [
        ("source", "OUTP1 0", "rf on"),
        ("source", "SOUR1:POW -", "rf on"),
        ("source", "SOUR1:POW?", "rf on"),
        ("drain", "VOLT 0.25", "drain"),
        ("drain", "CURR 0.02", "drain"),
        ("drain", "CURR 0.02", "gate"),
        ("drain", "OUTP OFF,(@2)", "drain"),
    ],
)
def test_nothing_goes_on_whose_level_or_off_switch_failed(bench, name, header, never):
    lab, setup = bench
    spoil(lab, name, header, "rejected")
    result = selftest_bench(setup, ask=lambda _: True)
    assert (name, header.split(" ")[0]) in named(result)
    assert [event for event in lab.world.events if event.startswith(never)] == []
    assert any("was not tried" in note for note in result.notes)
    assert_off(lab)


def test_no_output_of_a_supply_goes_on_if_one_is_tied(bench):
    lab, setup = bench
    emulator = lab.emulators["drain"]
    sound = emulator.execute
    emulator.execute = lambda message: b"1\n" if message.startswith(b"OUTP:TRAC?") else sound(message)
    result = selftest_bench(setup, ask=lambda _: True)
    assert "tied to another by tracking" in result.failures[0].problem
    assert lab.world.events == ["rf on", "rf off"]


def test_one_switch_for_both_that_no_check_shows_puts_nothing_on_the_gate(bench):
    lab, setup = bench
    sound = lab.emulators["drain"].execute

    def execute(message):
        if message.startswith(b"OUTP O"):
            sound(message.replace(b"(@2)", b"(@1)"))
        return sound(message)

    lab.emulators["drain"].execute = execute
    result = selftest_bench(setup, ask=lambda _: True)
    assert ["went on with the drain" in each.problem for each in result.failures] == [True]
    assert [event for event in lab.world.events if event.startswith("gate")] == []
    assert_off(lab)


def test_a_command_that_drops_the_link_is_named_and_so_are_later_ones(bench):
    lab, setup = bench
    other, dropped = lab.emulators["receiver"].execute, []

    def drop_once(text):
        return dropped.append(text) if text.startswith(b"SWE:COUN ") and not dropped else other(text)

    lab.emulators["receiver"].execute = drop_once
    spoil(lab, "receiver", "FREQ:CENT ", "rejected")
    found = named(selftest_bench(setup, ask=lambda _: True))
    assert {("receiver", "SWE:COUN"), ("receiver", "FREQ:CENT")} <= set(found)
    assert [command for _, command in found if "ERR" in command] == []


def test_far_more_than_a_through_gives_is_a_failure(bench):
    lab, setup = bench
    louder = testbed.load_setup(
        setup.bench_path, setup.plan_path, (*setup.overrides, "paths.output.loss_db=63")
    )
    result = selftest_bench(louder, ask=lambda _: True)
    assert ["amplifier seems to be in the circuit" in each.problem for each in result.failures] == [True]
    assert_off(lab)


def test_rf_that_went_on_past_a_failure_is_listened_to(bench):
    lab, setup = bench
    spoil(lab, "source", "SOUR1:BB:ARB:TRIG:RMOD?", "rejected")
    notes = " ".join(selftest_bench(setup, ask=lambda _: True).notes)
    assert ("rf on" in lab.world.events, "with RF on" in notes, "not tried" in notes) == (True, True, False)


def test_a_transcript_that_cannot_be_written_loses_no_findings(tmp_path):
    setup = setup_in(tmp_path)
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="Nothing was tried"):
        selftest_bench(setup, tmp_path / "file" / "said.txt")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Path, "write_text", lambda *_: tmp_path.write_bytes(b""))
        result = selftest_bench(setup, tmp_path / "said.txt")
    assert (named(result), len(result.instruments) > 2) == ([("bench", "transcript")], True)


def test_a_replay_leaves_out_an_instrument_that_never_answered(tmp_path):
    lines = WITNESSES[0].read_text("utf-8").splitlines()
    kept = [line for line in lines if not re.match(r"\s*[\d.]+ (gate|drain) ", line)]
    (tmp_path / "said.txt").write_text("\n".join(kept), "utf-8")
    result = replay_selftest(tmp_path / "said.txt")
    assert {"gate", "drain"}.isdisjoint(each.instrument for each in (*result.failures, *result.instruments))
    assert "drain: it never answered, so there is nothing to replay" in result.notes


def test_an_attenuator_is_taken_to_its_last_whole_step(tmp_path):
    keys = DESCRIBED["attenuator"] | {"driver": "scpi", "max_db": 31.75, "step_db": 0.5, "damage_dbm": 30}
    words = sets(*(f"attenuator.{key}={json.dumps(value)}" for key, value in keys.items()))
    bench, _ = testbed.write_rig(tmp_path, "vsg-analyser")
    assert json_of("selftest", "--bench", bench, "--mock", *words)["failures"] == []


def test_a_slow_meter_is_timed_over_a_whole_period(tmp_path, monkeypatch):
    setup = setup_in(tmp_path, *QUICK, rig="vsg-analyser")
    for phase_s in (0.1, 0.5):
        monkeypatch.setattr(outputs, "USUAL", outputs.Manners(refresh_s=0.8, refresh_phase_s=phase_s))
        (found,) = selftest_bench(setup, mock=True).suggestions
        assert (found.key, 0.8 <= float(found.value) <= 1.05) == ("bias.settle_s", True)


@pytest.mark.parametrize(
    ("reply", "wanted"),
    [
        ("ACME PS2 778899XY V1.0", "PS2"),
        ("ACME;PS2;778899XY;1.0", "PS2"),
        ("ACME,PS2,Ver 1.0,778899XY", "PS2"),
        ("ACME,PS2,112233,1.0", "PS2,778899XY"),
    ],
)
def test_serial_numbers_in_any_form_of_identity_are_scrubbed(reply, wanted):
    port = "/dev/serial/by-id/usb-FTDI_A50285BI-if00"
    keys = DESCRIBED["supply"] | {"driver": "scpi", "identity": wanted, "address": f"ASRL{port}::INSTR"}
    scrub = Scrubber({"drain": DescribedSupplySettings(**keys)}, [reply])
    text = scrub(f"{reply!r} does not hold {wanted!r}; could not open port {port}: no {port!r}")
    assert ("778899" in text, "A50285BI" in text, text.count("PS2")) == (False, False, 2)


def test_a_supply_that_will_not_say_if_it_is_on_is_not_called_off(bench):
    lab, setup = bench
    spoil(lab, "drain", "OUTP? (@2)", "rejected")
    questions = []
    result = selftest_bench(setup, ask=lambda question: not questions.append(question))
    assert "NOT CONFIRMED OFF: drain" in questions[0]
    assert (result.left_off, named(result)) == (False, [("drain", "OUTP?"), ("bench", "off")])
    assert_off(lab)


def test_an_amplifier_that_is_still_connected_gets_no_rf(bench, monkeypatch):
    lab, setup = bench
    monkeypatch.setattr(lab.world, "drain_current_a", lambda: 0.3)
    result = selftest_bench(setup, ask=lambda _: True)
    assert "Is the amplifier still connected?" in result.failures[0].problem
    assert "rf on" not in lab.world.events


def test_an_instrument_of_another_kind_does_not_stop_the_rest(bench, tmp_path):
    lab, setup = bench
    lab.emulators["receiver"].identity = "Rohde&Schwarz,FSU-8,200417/008,4.71"
    lab.emulators["source"].identity = "Rohde&Schwarz,SMW200A,1412.0000K02/104711,5.30.047.20"
    result = selftest_bench(setup, tmp_path / "said.txt", ask=lambda _: True)
    assert named(result) == [("receiver", "*IDN?")]
    assert [each.key for each in result.suggestions] == ["receiver.any_identity"]
    assert "rf on" in lab.world.events
    text = (tmp_path / "said.txt").read_text("utf-8") + json.dumps(result.values())
    port = setup.bench.receiver.address.split("::")[2]
    assert [
        word for word in ("127.0.0.1", f":{port}:", "104711", "200417", "MY00000000") if word in text
    ] == []
    assert "5.30.047.20" in text


@pytest.mark.parametrize(("answer", "status"), [("no\n", 2), ("\n", 2), ("", 2), ("yes\n", 0)])
def test_it_asks_first_with_the_bench_down(bench, answer, status):
    lab, setup = bench
    for output, voltage_v in zip(lab.emulators["gate"].outputs, (3, 24), strict=False):
        output.on = True
        output.program(voltage_v)
    lab.world.events.clear()
    words = ["selftest", "--bench", str(setup.bench_path), *sets(*setup.overrides)]
    result = CliRunner().invoke(cli, words, input=answer)
    assert (result.exit_code, "Is the amplifier out?" in result.stderr) == (status, True)
    assert lab.world.events[:3] == ["gate -5.000", "drain 0.000", "gate 0.000"]
    assert (len(lab.world.events) > 3) == (status == 0)


def test_it_holds_the_bench_and_ctrl_c_leaves_it_off_with_a_transcript(bench, tmp_path, monkeypatch):
    lab, setup = bench

    def interrupt(*_):
        assert lab.world.rf_on
        with pytest.raises(BusyError):
            testbed.check_bench(setup)
        raise KeyboardInterrupt

    monkeypatch.setattr("testbed.live.selftest.trial.Trial._listen", interrupt)
    with pytest.raises(KeyboardInterrupt):
        selftest_bench(setup, tmp_path / "said.txt", ask=lambda _: True)
    assert_off(lab)
    assert "OUTP1 1" in (tmp_path / "said.txt").read_text("utf-8")
    assert (
        "--force"
        in command(
            "selftest", "--bench", setup.bench_path, "-o", tmp_path / "said.txt", "--mock", status=2
        ).stderr
    )


@pytest.mark.parametrize(
    ("address", "identity", "secrets"),
    [
        ("TCPIP::vsg-3.lab.example::hislip0::INSTR", "A,B,MY123,1.0", ["vsg-3", "MY123"]),
        ("USB0::0x0AAD::0x0138::101777::INSTR", "A,B,101777,1.0", ["101777"]),
        ("type=b200,serial=31ABCDE", "Ettus Research,B210,31ABCDE,UHD 4", ["31ABCDE"]),
        ("/dev/serial/by-id/usb-Nuvoton_0026-if00", "KORAD KA3005P V5.8 SN:03379314", ["0026", "03379314"]),
        ("socket://192.0.2.7:4001", r"Model: X\r\nSN: R3151\r\n", ["192.0.2.7", "R3151"]),
    ],
)
def test_addresses_and_serial_numbers_are_scrubbed_and_readings_are_not(address, identity, secrets):
    scrub = Scrubber({"source": SourceSettings(driver="x", address=address)}, [identity])
    lines = [f"0.1 source < {identity}", f"0.2 source ! at {address}: no route to {secrets[0]}."]
    assert [word for word in secrets if word in scrub.line(lines[0])] == []
    assert address not in scrub.line(lines[1])
    assert scrub.line("0.3 source < 101777").endswith("< 101777")


@pytest.mark.parametrize("path", WITNESSES, ids=lambda path: path.stem)
def test_no_stored_witness_shows_a_new_failure(path):
    recorded = re.findall(r"^# failed: (\w+): ([^ ;]+?):?[ ;]", path.read_text("utf-8"), re.MULTILINE)
    result = replay_selftest(path)
    assert set(named(result)) <= set(recorded)
    assert all(each.identity for each in result.instruments)


@pytest.mark.parametrize(
    ("driver", "spoilt", "failed"),
    [
        ("rs-smw", {}, []),
        ("keysight-mxg", {}, []),
        ("rs-smw", {rb"frfdm \w{8}": lambda tag: tag[0][:-4] + b"0000"}, ["SOUR1:BB:ARB:WAV:TAG?"]),
        ("keysight-mxg", {rb"FRFDM_\w{16}": b"FRFDM_" + b"0" * 16}, [":RAD:ARB:WAV?"]),
    ],
)
def test_a_replay_finds_the_same_where_the_samples_last_bits_differ(
    driver, spoilt, failed, bench, monkeypatch, tmp_path
):
    with outside_lab(setup_in(tmp_path, *QUICK, f"source.driver={driver}")) as (lab, setup):
        lab.world.connect("through")
        for pattern, wrong in spoilt.items():
            lab.witnesses[lab.emulators["source"]] = lambda _, reply, change=(pattern, wrong): re.sub(
                *change, reply
            )
        result = selftest_bench(setup, tmp_path / "said.txt", ask=lambda _: True)
    assert named(result) == [("source", query) for query in failed]
    monkeypatch.setattr(trial, "WAVEFORM", trial.WAVEFORM + 1e-14)  # as under another numpy
    replayed = replay_selftest(tmp_path / "said.txt")
    assert named(replayed) == named(result)
    assert [note for note in replayed.notes if "bytes>" in note] == []


def test_a_file_that_is_no_transcript_is_refused(tmp_path):
    bench, _ = testbed.write_rig(tmp_path, "sim")
    assert "is not one transcript" in command("selftest", "--replay", bench, status=2).stderr


OWN_METER = """
class Meter:
    def __init__(self, settings, context, name): pass
    def identity(self): return "Mine,Meter,S12345,1"
    def read_back(self): return {}
    def close(self): pass
    def zero(self): raise OSError("no zeroing")
    def read_dbm(self, frequency_hz): return "high"
"""


def test_a_users_driver_is_tried_method_by_method(bench, tmp_path):
    _, setup = bench
    (tmp_path / "mine.py").write_text(OWN_METER)
    overrides = [each for each in setup.overrides if not each.startswith("power_meter")]
    setup = testbed.load_setup(setup.bench_path, None, (*overrides, "power_meter.driver=mine.py:Meter"))
    result = selftest_bench(setup, ask=lambda _: True)
    assert [failure.command for failure in result.failures] == ["zero()", "read_dbm(500000000.0)"]
    assert "S12345" not in result.transcript
