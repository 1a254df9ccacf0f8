from dataclasses import replace

import h5py
import numpy as np
import pytest

import testbed
from calibration import load_calibration
from calibration.bench import save_calibration
from drivers import InstrumentError
from drivers.simulation.world import World
from tests.testbed.helpers import SMALL, command, outside_lab, run_in, sets, setup_in

HIDDEN = ("simulation.source_error_db=2", "simulation.receiver_error_db=-3", "simulation.ripple_db=1")
PLAN = (
    "payload.blocks=16",
    "sweep.schemes=slm",
    "sweep.input_dbm=[-2,3]",
    "sweep.frequencies_hz=[2.4012e9,3.5e9]",
)


@pytest.fixture
def truths(monkeypatch):
    """The amplifier's true output at each point's last capture."""
    found, receive = {}, World._arriving

    def spy(world, *arguments):
        if world.rf_on:
            found[world._point] = world.output_dbm()
        return receive(world, *arguments)

    monkeypatch.setattr(World, "_arriving", spy)
    return found


@pytest.mark.parametrize("rig", ["sim", "usrp", "vsg-analyser", "vsg-scope"])
def test_power_is_true_after_calibrating_and_not_before(rig, data, truths, tmp_path):
    hidden = (*PLAN, *HIDDEN, f"simulation.output_touchstone=['{data}/piel/calvna_cables_through.s2p']")
    if rig == "vsg-scope":
        hidden += ("sweep.frequencies_hz=500e6",)
    before = run_in(tmp_path, *hidden, rig=rig, name="before.h5").analyze()
    assert all(abs(point.output_dbm - true) > 1 for point, true in zip(before, truths.values(), strict=True))
    command("calibrate", "--bench", tmp_path / "bench.toml", "--mock", *sets(*hidden))
    truths.clear()
    after = run_in(tmp_path, *hidden).analyze()
    assert [point.output_dbm for point in after] == pytest.approx(list(truths.values()), abs=0.1)
    assert after[0].gain_db == pytest.approx(30, abs=0.1)
    assert [before[0].calibrated, after[0].calibrated] == [False, True]
    with h5py.File(tmp_path / "run.h5") as log:
        assert log["calibration/source_offset_db"][0] == pytest.approx(2, abs=0.05)
    assert (tmp_path / "calibration.h5").exists() == (
        rig == "sim"
    )  # a mocked one never stands in for the real


def test_ripple_and_the_receivers_image_are_taken_out(tmp_path):
    plan = (*PLAN, "sweep.schemes=ofdm", "sweep.frequencies_hz=1e9")
    clean = run_in(tmp_path, *plan, name="clean.h5").analyze()[1]
    rough = (
        *plan,
        "simulation.ripple_db=1.5",
        "simulation.ripple_period_hz=3e6",
        "simulation.receiver_imbalance.gain_db=0.4",
    )
    before = run_in(tmp_path, *rough, name="before.h5").analyze()[1]
    found = testbed.calibrate_bench(setup_in(tmp_path, *rough))
    ripple_db = 1.5 * np.cos(2 * np.pi * (1e9 + found.offsets_hz) / 3e6)
    assert found.receiver_response_db[0] == pytest.approx(ripple_db, abs=0.08)
    after = run_in(tmp_path, *rough).analyze()[1]
    for metric in ("evm_db", "aclr_lower_db", "aclr_upper_db"):
        assert getattr(after, metric) == pytest.approx(getattr(clean, metric), abs=0.1)
        assert abs(getattr(before, metric) - getattr(clean, metric)) > 0.3


def test_declared_touchstone_losses_are_applied(data, tmp_path):
    run = run_in(
        tmp_path,
        *PLAN,
        "paths.output.loss_db=20",
        f"paths.output.touchstone=['{data}/piel/attenuator_20db.s2p']",
    )
    assert run.analyze()[0].gain_db == pytest.approx(30, abs=0.05)


def test_stale_and_foreign_warn_and_out_of_range_is_refused(tmp_path):
    testbed.calibrate_bench(setup_in(tmp_path, *PLAN))
    assert run_in(tmp_path, *PLAN).warnings == []
    with pytest.raises(FileExistsError, match="--force"):
        testbed.calibrate_bench(setup_in(tmp_path, *PLAN))
    for change, message in (
        ("sweep.frequencies_hz=5e9", "covers 2401.2 to 3500 MHz"),
        ("waveform.oversampling=20", "covers up to 5 MS/s"),
    ):
        with pytest.raises(ValueError, match=message):
            run_in(tmp_path, *PLAN, change, force=True)
    path = tmp_path / "calibration.h5"
    save_calibration(
        path,
        replace(
            load_calibration(path), date="2020-01-01T00:00:00+00:00", instruments='{"source": "another"}'
        ),
    )
    warnings = " ".join(run_in(tmp_path, *PLAN, "paths.output.loss_db=41", force=True).warnings)
    assert all(
        words in warnings for words in ("is stale", "another source", "paths.output.loss_db: 40.0 → 41.0")
    )


def test_a_doubtful_calibration_cannot_loosen_the_safety_check(tmp_path):
    weak = (*SMALL, "simulation.source_error_db=-8")
    testbed.calibrate_bench(setup_in(tmp_path, *weak))
    testbed.check_bench(setup_in(tmp_path, *weak, "sweep.input_dbm=10"))
    with pytest.raises(testbed.UnsafeError, match="max_input_dbm"):
        testbed.check_bench(setup_in(tmp_path, *weak, "sweep.input_dbm=10", "calibration.max_age_days=1e-12"))


def test_a_radio_turned_up_since_its_calibration_must_be_declared_stronger(tmp_path):
    testbed.calibrate_bench(setup_in(tmp_path, *SMALL, rig="usrp"), mock=True)
    with pytest.raises(testbed.UnsafeError, match=r"full_scale_dbm must be 16\.0"):
        testbed.check_bench(setup_in(tmp_path, *SMALL, "source.gain_db=80"), mock=True)
    testbed.check_bench(
        setup_in(tmp_path, *SMALL, "source.gain_db=80", "source.full_scale_dbm=16"), mock=True
    )


def test_without_a_sensor_gain_is_right_and_power_is_labelled(tmp_path):
    bench, _ = testbed.write_rig(tmp_path)
    tables = bench.read_text("utf-8").split("\n\n")
    bench.write_text(
        "\n\n".join(t for t in tables if not t.startswith(("[power_meter]", "[paths.meter]"))), "utf-8"
    )
    testbed.calibrate_bench(setup_in(tmp_path, *PLAN, *HIDDEN))
    point = run_in(tmp_path, *PLAN, *HIDDEN).analyze()[0]
    assert (point.gain_db, point.calibrated) == (pytest.approx(30, abs=0.1), False)


@pytest.mark.parametrize("obeys", [True, False])
def test_a_person_is_guided_and_a_step_left_out_is_noticed(obeys, tmp_path):
    with outside_lab(setup_in(tmp_path, *SMALL, "capture.settle_s=0", rig="vsg-analyser")) as (lab, setup):
        steps = iter(["sensor", "through"])

        def person(step):
            assert (lab.world.rf_on, lab.world.drain_v) == (False, 0)
            if obeys:
                lab.world.connect(next(steps))

        if obeys:
            assert testbed.calibrate_bench(setup, ask=person).mode == "hardware"
        else:
            with pytest.raises(InstrumentError, match="connect the power sensor"):
                testbed.calibrate_bench(setup, ask=person)
        assert (lab.world.harm, (tmp_path / "calibration.h5").exists()) == ([], obeys)
