import pytest

import testbed
from testbed.config.rigs import RIGS
from tests.testbed.helpers import setup_in


@pytest.mark.parametrize("rig", RIGS)
def test_every_starting_plan_is_the_papers(rig, tmp_path):
    plan = setup_in(tmp_path, rig=rig).plan
    assert (plan.waveform.subcarriers, plan.waveform.overlap, plan.payload.blocks) == (64, 6, 200)
    assert (len(plan.sweep.schemes), plan.limits.evm_db, plan.limits.aclr_db) == (9, -29.1, 30)
    *first, later = plan.settings()[:11]
    assert [s.scheme for s in first] == [
        *plan.sweep.schemes,
        "ofdm-cfr",
    ]  # interleaved, with its two settings
    assert later.level_dbm > first[0].level_dbm == first[-1].level_dbm


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("payload.blcks=3", "unknown key payload.blcks; did you mean blocks"),
        ("amplifier.max_input=3", "did you mean max_input_dbm"),
        ("simulation.amplifier.smothness=3", "did you mean smoothness"),
        ("paylod.blocks=3", "did you mean payload"),
        ("source.driver=rs-smv", "Did you mean 'rs-smw'"),
        ("sweep.schemes=da-frfmd", "did you mean 'da-frfdm'"),
        ("schemes.slm.candidate=3", "did you mean 'candidates'"),
        ("payload.blocks=true", "payload.blocks should be a valid integer"),
        ("amplifier.max_input_dbm=nan", "finite"),
        ("amplifier.max_input_dbm=3 GHz", "amplifier.max_input_dbm: '3 GHz' is not"),
        ("sweep.frequencies_hz=2,400 MHz", "decimals or thousands"),
        ("sweep.frequencies_hz=2.4", "sweep.frequencies_hz should be greater"),
        ("sweep.input_dbm={start=0,stop=1e9,step=1}", "the limit is"),
        ("sweep.input_dbm=[1,1]", "none twice"),
        ("sweep.repeats=1000000", "the limit is"),
        ("waveform.subcarriers=100000000", "subcarriers must be"),
        ("paths.output.loss_db=-40", "paths.output.loss_db should be greater"),
        ("bias.drain_v=50", "over max_drain_v"),
        ("bias.pinch_off_v=5", "under max_gate_v"),
        ("schemes.slm.model=rapp", "both model and back_off_db"),
        ("blocks", "KEY=VALUE"),
    ],
)
def test_mistakes_are_named(override, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        setup_in(tmp_path, override)


def test_a_drivers_own_keys_are_checked_too(tmp_path):
    with pytest.raises(ValueError, match=r"source\.lo_ofset_hz; did you mean lo_offset_hz"):
        setup_in(tmp_path, "source.lo_ofset_hz=1", rig="usrp")


def test_units_ranges_and_lists(tmp_path):
    setup = setup_in(
        tmp_path,
        "sweep.frequencies_hz=[2.4 GHz, 915mhz]",
        'sweep.output_dbm={start="1 W", stop="31 dBm", step="0.5 dB"}',
        "bias.quiescent_a=80 mA",
        "amplifier.max_input_dbm=−10 dBm",
        "sweep.modulations=QPSK",
    )
    sweep = setup.plan.sweep
    assert (sweep.frequencies_hz, sweep.output_dbm, sweep.input_dbm) == ([2.4e9, 915e6], [30, 30.5, 31], None)
    assert (setup.bench.bias.quiescent_a, setup.bench.amplifier.max_input_dbm, sweep.modulations) == (
        0.08,
        -10,
        ["qpsk"],
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_as_windows_saves_them(encoding, tmp_path, caplog):
    clean = setup_in(tmp_path)
    for path in (clean.bench_path, clean.plan_path):
        text = (
            path.read_text("utf-8")
            .replace("128 us", "128 µs")
            .replace("[sweep]", "[Sweep]")
            .replace('"sim"', '"SIM"')
        )
        path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    saved = setup_in(tmp_path)
    assert ("not UTF-8" in caplog.text) == (encoding == "cp1252")
    assert (saved.plan, saved.bench.model_dump()) == (clean.plan, clean.bench.model_dump())


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("x = 2.4 GHz", "need quotes"),
        ("x = “a”", "straight quotes"),
        ('x = "C:\\data"', "single quotes"),
        ("x = 2,4", "point"),
    ],
)
def test_syntax_errors_come_with_the_cure(line, hint, tmp_path):
    (tmp_path / "bench.toml").write_text(line + "\n", "utf-8")
    with pytest.raises(ValueError, match=hint):
        testbed.load_setup(tmp_path / "bench.toml")


def test_swapped_files(tmp_path):
    bench, plan = testbed.write_rig(tmp_path)
    with pytest.raises(ValueError, match="is a plan, but was given as the bench"):
        testbed.load_setup(plan, bench)


def test_two_levels_without_brackets_are_said_to_be_one(tmp_path, caplog):
    assert setup_in(tmp_path, "sweep.input_dbm=1,3").plan.sweep.input_dbm == [1.3]
    assert "a list is [1,3]" in caplog.text
