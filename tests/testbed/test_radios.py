"""Whole commands on the stand-in radios."""

import re

import pytest

import testbed
from drivers import InstrumentError, UnsupportedError
from drivers.simulation.world import World
from drivers.usrp.stand_in import StandIn
from drivers.usrp.stand_in.variants import VARIANTS
from testbed.config.radios import RADIOS
from testbed.live.control import Controller
from tests.testbed.helpers import QUICK_BIAS, command, run_in, setup_in

PLAN = ("payload.blocks=10", "sweep.schemes=ofdm", "sweep.input_dbm=[-4,3]", *QUICK_BIAS)
ON_THE_CARRIER = ("source.lo_offset_hz=0",)


@pytest.fixture
def radios(monkeypatch):
    """Each stand-in that --mock has made."""
    made, build = [], StandIn.__init__

    def spy(self, *arguments, **options):
        build(self, *arguments, **options)
        made.append(self)

    monkeypatch.setattr(StandIn, "__init__", spy)
    return made


def leaking(dbfs):
    return (*PLAN, f"simulation.lo_leakage_dbfs={dbfs}")


@pytest.mark.parametrize("radio", RADIOS)
def test_each_starting_pair_checks_calibrates_and_agrees_with_the_simulated_bench(radio, tmp_path):
    small = ("payload.blocks=10", "sweep.schemes=ofdm", "sweep.input_dbm=4")
    command("init", tmp_path, "--rig", "usrp", "--radio", radio)
    checked = testbed.check_bench(setup_in(tmp_path, *small), mock=True)
    assert VARIANTS[radio].board_id in checked.identities["receiver"]
    testbed.calibrate_bench(setup_in(tmp_path, *small), mock=True)
    run = run_in(tmp_path, *small)
    (point,), (simulated,) = run.analyze(), run_in(tmp_path / "sim", *small).analyze()
    assert run.warnings == []
    for metric in ("output_dbm", "evm_db", "aclr_lower_db", "aclr_upper_db"):
        assert getattr(point, metric) == pytest.approx(getattr(simulated, metric), abs=0.15)


def test_the_usrp_rig_is_a_b2xx_and_says_so_and_no_other_has_a_radio(tmp_path):
    bench, _ = testbed.write_rig(tmp_path, "usrp")
    assert "It is for a B2xx" in bench.read_text("utf-8")
    assert "--rig usrp" in command("init", tmp_path / "sim", "--radio", "x410", status=2).stderr


def test_an_oversampling_that_the_clock_serves_is_named_first(tmp_path):
    testbed.write_rig(tmp_path, "usrp", radio="x3x0")
    with pytest.raises(UnsupportedError, match=r"set waveform\.oversampling = 8$"):
        testbed.check_bench(setup_in(tmp_path, *PLAN, "waveform.oversampling=7"), mock=True)
    testbed.check_bench(setup_in(tmp_path, *PLAN, "waveform.oversampling=8"), mock=True)


def test_a_radio_is_retuned_only_with_the_bias_down(radios, tmp_path):
    run = run_in(tmp_path, *PLAN, "sweep.frequencies_hz=[2.4e9,3.5e9]", rig="usrp")
    (radio,) = radios
    world = radio._bench.world
    assert (radio.calibrations, world.harm, len(run.analyze())) == ([(0, 0), (0, 0)], [], 4)
    assert world.events.count("drain 24.000") == 2  # and no more often than that


def test_the_controller_itself_refuses_to_retune_under_bias(monkeypatch, radios, tmp_path):
    bias_up = Controller.bias_up
    monkeypatch.setattr(Controller, "bias_up", lambda self, *arguments: bias_up(self, *arguments[:3]))
    with pytest.raises(testbed.UnsafeError, match="retuned with the amplifier biased"):
        run_in(tmp_path, *PLAN, rig="usrp")
    assert radios[0].calibrations == []


@pytest.mark.parametrize("model", ["n3xx", "x410"])
def test_check_leads_from_the_b2xx_files_to_a_run_with_aclr(model, tmp_path):
    keys = [*PLAN, f"source.model={model}", f"receiver.model={model}", "source.gain_db=45"]
    for _ in range(3):
        try:
            testbed.check_bench(setup_in(tmp_path, *keys, rig="usrp"), mock=True)
            break
        except UnsupportedError as refusal:
            keys.append("=".join(re.search(r"(\w+\.\w+) = (\S+)$", str(refusal)).groups()))
    assert len(keys) - len(PLAN) - 3 == {"n3xx": 1, "x410": 2}[model]
    testbed.calibrate_bench(setup_in(tmp_path, *keys), mock=True)
    point = run_in(tmp_path, *keys).analyze()[0]
    assert point.gain_db == pytest.approx(30, abs=0.1)
    assert point.aclr_db > 35


@pytest.mark.parametrize(("dbfs", "where"), [(-40, ()), (-36, ()), (-36, ON_THE_CARRIER)])
def test_lo_leakage_is_neither_calibrated_in_nor_taken_for_gain(dbfs, where, tmp_path):
    plan = leaking(dbfs)
    keys = (*plan, *where, "simulation.source_error_db=-1", "amplifier.gain_tolerance_db=0.5")
    keys += ("payload.blocks=20",)  # in a shorter frame, leakage on the carrier does not average out
    found = testbed.calibrate_bench(setup_in(tmp_path, *keys, rig="usrp"), mock=True)
    assert found.source_offset_db[0] == pytest.approx(-1, abs=0.04)
    assert abs(found.receiver_response_db).max() < 0.1
    run = run_in(tmp_path, *keys)
    point = run.analyze()[0]
    assert (point.gain_db, len(run.warnings)) == (pytest.approx(29.9, abs=0.15), len(where))
    assert point.meter_dbm == pytest.approx(point.output_dbm, abs=0.1)


def test_without_a_sensor_the_receiver_does_not_take_leakage_for_gain(tmp_path):
    plan = leaking(-33)
    bench, _ = testbed.write_rig(tmp_path, "usrp")
    tables = bench.read_text("utf-8").split("\n\n")
    bench.write_text(
        "\n\n".join(t for t in tables if not t.startswith(("[power_meter]", "[paths.meter]"))), "utf-8"
    )
    testbed.calibrate_bench(setup_in(tmp_path, *plan, *ON_THE_CARRIER), mock=True)
    run = run_in(tmp_path, *plan, *ON_THE_CARRIER, "amplifier.gain_tolerance_db=1", "sweep.input_dbm=-1")
    assert run.analyze()[0].gain_db == pytest.approx(29.9, abs=0.2)


def test_leakage_beside_the_signal_is_not_taken_for_an_oscillation(tmp_path):
    run = run_in(tmp_path, *leaking(-40), "source.lo_offset_hz=1.5e6", rig="usrp")
    assert len(run.analyze()) == 2
    assert any("affect the figures; set source.lo_offset_hz = 4e+06" in each for each in run.warnings)


def test_a_point_under_the_leakage_gives_no_figures(tmp_path):
    with pytest.raises(InstrumentError, match=r"LO leakage is at \+14 dBc"):
        run_in(tmp_path, *leaking(-36), *ON_THE_CARRIER, "sweep.input_dbm=-25", rig="usrp")


@pytest.mark.parametrize("error_db", [5, 20])
def test_leakage_hides_no_missing_pad(error_db, radios, tmp_path):
    plan = leaking(-36)
    with pytest.raises(InstrumentError, match=r"the gain is|would pass amplifier\.max_input_dbm"):
        run_in(tmp_path, *plan, f"simulation.source_error_db={error_db}", "sweep.input_dbm=8", rig="usrp")
    assert radios[0]._bench.world.harm == []


def test_an_oscillation_outside_the_band_is_not_put_down_to_leakage(monkeypatch, tmp_path):
    meter_dbm = World.meter_dbm
    monkeypatch.setattr(
        World, "meter_dbm", lambda w: max(meter_dbm(w), -17) if w.drain_v > 1 else meter_dbm(w)
    )
    with pytest.raises(InstrumentError, match="the gain is"):
        run_in(tmp_path, *PLAN, rig="usrp")


def test_leakage_counts_against_the_amplifiers_input_limit(radios, tmp_path):
    plan = leaking(-33)
    run = run_in(
        tmp_path,
        *plan,
        "amplifier.max_input_dbm=10",
        "sweep.input_dbm=-6",
        "limits.search=true",
        "limits.evm_db=-15",
        "limits.aclr_db=false",
        rig="usrp",
    )
    top_dbm = max(point.input_dbm for point in run.analyze())
    assert radios[0]._bench.world.harm == []
    with pytest.raises(InstrumentError, match="with the source's LO leakage"):
        run_in(tmp_path, *plan, "amplifier.max_input_dbm=10", f"sweep.input_dbm={top_dbm + 1}", force=True)


def test_leakage_that_hides_the_signal_is_named(tmp_path):
    plan = leaking(-15)
    with pytest.raises(InstrumentError, match="LO's leakage"):
        testbed.calibrate_bench(setup_in(tmp_path, *plan, rig="usrp"), mock=True)
    assert not list(tmp_path.glob("*.h5"))
