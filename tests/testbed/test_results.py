"""The whole loop on the simulated bench, against figures from a separate implementation."""

import json
import subprocess
import sys

import h5py
import numpy as np
import pytest

import testbed
from testbed.config.plan import Limits
from testbed.offline.best import find_best
from tests.testbed.helpers import COARSE, SMALL, command, json_of, run_in

# Output back-off of a Rapp amplifier (p = 2) at EVM −21.9 and −29.1 dB, and at ACLR 30 and 45 dB.
RAPP_TABLE = {
    "ofdm": (5.47, 7.91, 4.89, 9.87),
    "slm": (4.01, 6.10, 4.19, 8.46),
    "da-frfdm-exhaustive": (3.69, 5.74, 3.98, 8.16),
}
ONE_LIMIT = [
    Limits(evm_db=-21.9, aclr_db=1),
    Limits(evm_db=-29.1, aclr_db=1),
    Limits(evm_db=-1, aclr_db=30),
    Limits(evm_db=-1, aclr_db=45),
]


def test_best_matches_the_rapp_table_and_p1db_its_closed_form(tmp_path):
    run = run_in(
        tmp_path, COARSE, f"sweep.schemes={','.join(RAPP_TABLE)}", "sweep.input_dbm={start=-1,stop=9,step=1}"
    )
    for column, limits in enumerate(ONE_LIMIT):
        for best in find_best(run.analyze(), limits):
            assert 40 - best.output_dbm == pytest.approx(RAPP_TABLE[best.scheme][column], abs=0.05)
            assert best.limited_by == ("evm" if column < 2 else "aclr")
            assert best.output_low_dbm < best.output_dbm < best.output_high_dbm
    ofdm, _, chirps = run.best
    assert chirps.gain_low_db < 7.91 - 5.74 < chirps.gain_high_db
    assert chirps.drain_efficiency_percent > chirps.pae_percent > ofdm.drain_efficiency_percent
    reached = [point.p1db_dbm for point in run.analyze() if point.p1db_dbm]
    assert reached == pytest.approx([40 + 5 * np.log10(1 - 10**-0.2)] * len(reached), abs=0.04)
    assert 20 < len(reached) < len(run.analyze())


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    return run_in(tmp_path_factory.mktemp("live"), *SMALL, "sweep.modulations=64qam,gaussian")


def test_analyze_gives_the_live_numbers_from_the_raw_captures_alone(live, tmp_path):
    copy = tmp_path / "copy.h5"
    copy.write_bytes(live.path.read_bytes())
    with h5py.File(copy, "r+") as file:
        stored = [json.loads(point.attrs.pop("results")) for point in file["points"].values()]
        del file["setup"].attrs["bench_toml"]
        file["setup"].attrs["bench"] = "{}"  # and with it the simulator's truth
    before = copy.read_bytes()
    found = json_of("analyze", copy)
    assert [{k: v for k, v in point.items() if k != "log"} for point in found["points"]] == stored
    assert copy.read_bytes() == before
    keys = "scheme modulation frequency_hz repeat predistorted input_dbm output_dbm"
    keys += " papr_db evm_db aclr_lower_db aclr_upper_db ber bits"
    assert all(set(keys.split()) <= set(row) for row in found["points"] + found["best"])
    assert (found["points"][0]["bits"], found["points"][-1]["ber"]) == (20 * 64 * 6, None)
    assert found["points"][-1]["mse"] > 0


def test_analysis_loads_no_driver(live):
    code = "import sys, testbed; r = testbed.open_log(sys.argv[1]); r.best"
    code += "; import testbed.cli, testbed.report, testbed.offline.compare"
    code += "; assert not [m for m in sys.modules if m.split('.')[0] in ('drivers', 'pyvisa', 'serial')]"
    assert subprocess.run([sys.executable, "-c", code, live.path]).returncode == 0


def test_other_analysis_settings(live):
    wider = json_of("analyze", live.path, "--set", "analysis.spacing=2")["points"][0]
    assert wider["aclr_upper_db"] > live.analyze()[0].aclr_upper_db + 19
    outside = json_of("analyze", live.path, "--set", "analysis.spacing=5")["points"][0]
    assert (outside["aclr_upper_db"], "usable" in outside["warnings"][-1]) == (None, True)
    assert "only analysis" in command("analyze", live.path, "--set", "payload.blocks=2", status=2).stderr


def test_nothing_is_extrapolated(live):
    points = [point for point in live.analyze() if point.modulation == "64qam"]
    ofdm, _ = find_best(points, Limits(evm_db=-5, aclr_db=5))
    assert (ofdm.limited_by, ofdm.output_high_dbm) == ("sweep", None)
    assert ofdm.output_dbm == pytest.approx(points[-2].output_dbm)
    assert [(best.output_dbm, best.note) for best in find_best(points, Limits(evm_db=-60))] == [
        (None, "misses the EVM limit at every level")
    ] * 2


def test_a_points_result_does_not_depend_on_what_ran_before(live, tmp_path):
    alone = run_in(tmp_path, "payload.blocks=20", "sweep.schemes=slm", "sweep.input_dbm=2", "sweep.repeats=2")
    assert np.array_equal(alone.samples(0).samples, live.samples(3).samples)
    assert not np.array_equal(alone.samples(1).samples, live.samples(3).samples)


SLM = ("payload.blocks=20", COARSE, "sweep.schemes=slm")


@pytest.fixture(scope="module")
def dense(tmp_path_factory):
    return run_in(tmp_path_factory.mktemp("dense"), *SLM, "sweep.input_dbm={start=3,stop=6,step=0.5}").best[0]


@pytest.mark.parametrize("start", ["sweep.input_dbm=0", "sweep.input_dbm=8", "sweep.output_dbm=[30,36]"])
def test_the_search_closes_in_on_the_limit_from_any_sweep(start, dense, tmp_path):
    run = run_in(tmp_path, *SLM, start, "limits.search=true")
    assert run.best[0].output_dbm == pytest.approx(dense.output_dbm, abs=0.03)
    assert min(abs(p.output_dbm - dense.output_dbm) for p in run.analyze() if p.kind == "search") < 0.1


def test_choosing_by_predicted_distortion_gains_power(tmp_path):
    variant = 'schemes.tuned={type="da-frfdm-exhaustive", model="rapp", back_off_db=2.5}'
    run = run_in(
        tmp_path,
        variant,
        COARSE,
        "sweep.schemes=da-frfdm-exhaustive,tuned",
        "sweep.input_dbm=[7,8,9]",
        "limits.evm_db=-21.9",
        "limits.aclr_db=10",
    )
    assert run.best[1].output_dbm > run.best[0].output_dbm + 0.18


@pytest.mark.filterwarnings("ignore::calibration.ModelRangeWarning")
def test_predistortion_on_the_doherty_gains_27_db_on_a_fresh_payload(tmp_path):
    doherty = (
        "simulation.amplifier.model=gan-doherty",
        "sweep.output_dbm=31",
        "sweep.predistortion=[false,true]",
    )
    run = run_in(tmp_path, *doherty, "payload.blocks=80", "sweep.schemes=da-frfdm-exhaustive")
    plain, linearised = run.analyze()
    assert (plain.output_dbm, linearised.output_dbm) == pytest.approx((31, 31), abs=0.05)
    assert linearised.aclr_db > plain.aclr_db + 27
    assert linearised.evm_db < plain.evm_db - 32
    assert plain.papr_db < linearised.papr_db <= plain.papr_db + 3
    training = run.plan.frame("ofdm", "64qam", tmp_path, training=True).symbols
    assert np.mean(training == run.frame("da-frfdm-exhaustive", "64qam").symbols) < 0.03


@pytest.mark.filterwarnings("ignore::calibration.ModelRangeWarning")
def test_predistortion_of_a_wideband_amplifier_with_memory(data, tmp_path):
    output, drive = (data / "opendpd" / "APA_200MHz" / f"train_{kind}.csv" for kind in ("output", "input"))
    command("fit", output, "--reference", drive, "--rate", 983.04e6, "-o", tmp_path / "model.h5")
    wide = (
        "simulation.amplifier.model=model.h5",
        "waveform.symbol_duration_s=0.64 us",
        "predistortion.taps=8",
    )
    plan = (
        "payload.blocks=40",
        "predistortion.iterations=3",
        "sweep.schemes=da-frfdm",
        "sweep.input_dbm=1",
        "sweep.predistortion=[false,true]",
    )
    plain, linearised = run_in(tmp_path, *wide, *plan).analyze()
    assert linearised.evm_db < plain.evm_db - 14.5
    assert linearised.aclr_db > plain.aclr_db + 9


def test_side_information_is_counted_in_the_throughput(tmp_path):
    schemes = "sweep.schemes=ofdm,slm,da-frfdm,da-frfdm-eigen"
    run = run_in(
        tmp_path, schemes, "payload.blocks=32", "sweep.input_dbm=2", "waveform.side_information=blind"
    )
    ofdm, slm, chirps, eigen = run.analyze()
    assert [point.side_info_error_rate for point in (ofdm, slm, chirps, eigen)] == [None, 0, 0, 0]
    assert ofdm.throughput_bit_per_s == chirps.throughput_bit_per_s == pytest.approx(32 * 384 / (35 * 148e-6))
    assert slm.throughput_bit_per_s == pytest.approx(32 * 384 / (40 * 148e-6))
    assert max(chirps.evm_db, eigen.evm_db) < -36


def test_a_result_near_the_floor_is_flagged_and_averaging_lowers_the_floor(tmp_path):
    noisy = (
        "payload.blocks=20",
        "sweep.schemes=slm",
        "sweep.input_dbm=[-4,8]",
        "simulation.noise_dbm_per_hz=-110",
    )
    low, high = run_in(tmp_path, *noisy).analyze()
    assert (low.near_floor, high.near_floor) == (True, False)
    assert (low.evm_db, low.floor_evm_db) == pytest.approx((-39, -39), abs=0.5)
    averaged = run_in(tmp_path, *noisy, "capture.averages=4", name="averaged.h5").analyze()[0]
    assert (averaged.evm_db, averaged.floor_evm_db) == pytest.approx((-45, -45), abs=0.6)


@pytest.mark.parametrize("true_gain_db", [12, 42])
def test_ranging_recovers_from_a_wrongly_declared_gain(true_gain_db, tmp_path):
    wrong = (f"simulation.amplifier.gain_db={true_gain_db}", "amplifier.gain_tolerance_db=15")
    run = run_in(tmp_path, *SMALL, "sweep.input_dbm=-25", *wrong)
    assert run.analyze()[0].gain_db == pytest.approx(true_gain_db, abs=0.05)
    with h5py.File(run.path) as file:
        point = file["points/00000"]
        assert 0 < point.attrs["full_scale_dbm"] - 20 * np.log10(np.abs(point["capture"]).max()) < 4


def test_an_overranged_point_has_no_metric(tmp_path):
    point = run_in(tmp_path, *SMALL, "paths.output.loss_db=20", "sweep.input_dbm=4").analyze()[0]
    assert ("overranged" in point.problem, point.evm_db, point.output_dbm) == (True, None, None)


def test_a_fitted_log_becomes_the_simulated_amplifier(tmp_path):
    plan = (*SMALL, COARSE, "payload.blocks=60", "sweep.input_dbm=[0,3,5]")
    measured = run_in(tmp_path, *plan, "simulation.amplifier.am_pm_deg=15", "simulation.amplifier.gain_db=29")
    assert json_of("fit", measured.path, "-o", tmp_path / "model.h5")["nmse_db"] < -47
    text = (tmp_path / "bench.toml").read_text("utf-8").split("[simulation.amplifier]")[0]
    (tmp_path / "bench.toml").write_text(text + '[simulation.amplifier]\nmodel = "model.h5"\n', "utf-8")
    for real, model in zip(
        measured.analyze()[2:], run_in(tmp_path, *plan, name="model-run.h5").analyze()[2:], strict=True
    ):
        assert model.output_dbm == pytest.approx(real.output_dbm, abs=0.005)
        assert (model.evm_db, model.aclr_db) == pytest.approx((real.evm_db, real.aclr_db), abs=0.15)


def test_local_cores_and_a_cluster_give_the_serial_results(live):
    from distributed import LocalCluster

    serial = json_of("analyze", live.path.parent)
    assert json_of("analyze", live.path, "--jobs", 2) == serial
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        assert json_of("analyze", live.path, "--scheduler", cluster.scheduler_address) == serial
        assert cluster.scheduler.n_tasks > 0


def test_the_log_opens_lazily_and_exports_any_capture(live, tmp_path):
    run = testbed.open_log(live.path)
    command("convert", live.path, tmp_path / "capture", "--point", 3)
    command("convert", live.path, tmp_path / "played", "--point", 3, "--played")
    again = json_of("measure", tmp_path / "capture.sigmf-meta", "--reference", tmp_path / "played.sigmf-meta")
    assert again["evm_db"] == pytest.approx(run.point(3).evm_db, abs=0.01)
    assert "has no point 99" in command("convert", live.path, tmp_path / "x", "--point", 99, status=2).stderr
