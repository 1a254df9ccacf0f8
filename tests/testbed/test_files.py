import numpy as np
import pytest

from calibration import load_model
from captures import read_samples
from tests.harsh import band_noise, looped, offset, rapp
from tests.impair import impair
from tests.testbed.helpers import command, json_of
from waveforms import FrameFormat, build_frame

# From a separate implementation: rate, output PAPR, NMSE, ACLR lower and upper, then NMSE of mp and gmp.
AMPLIFIERS = {
    "APA_200MHz": (983.04e6, 8.30, -20.05, 30.70, 30.95, -37.14, -38.82),
    "DPA_200MHz": (800e6, 6.73, -19.81, 34.02, 32.01, -34.82, -35.12),
}


def on_a_bench(samples):
    """With a gain, a delay, a carrier offset, a clock offset and DC."""
    padded = np.pad(0.2j * samples, 300)
    return offset(looped(padded, 1, -37.3, ppm=40), 1, 0.003) + 0.02


@pytest.mark.parametrize("name", AMPLIFIERS)
def test_measure_on_real_amplifiers(name, data, tmp_path):
    rate_hz, papr_db, nmse_db, *aclr_db, _, _ = AMPLIFIERS[name]
    output, drive = (data / "opendpd" / name / f"test_{kind}.csv" for kind in ("output", "input"))
    np.save(tmp_path / "late.npy", on_a_bench(read_samples(output).samples))
    for capture in (output, tmp_path / "late.npy"):
        found = json_of(
            "measure",
            capture,
            "--reference",
            drive,
            "--rate",
            rate_hz,
            "--bandwidth",
            "200 MHz",
            "--spacing",
            2e8,
        )
        assert found["papr_db"] == pytest.approx(papr_db, abs=0.025)
        assert found["nmse_db"] == pytest.approx(nmse_db, abs=0.02)
        assert [found["aclr_lower_db"], found["aclr_upper_db"]] == pytest.approx(aclr_db, abs=0.1)
        assert found["evm_db"] is None


@pytest.mark.parametrize("name", AMPLIFIERS)
def test_fit_on_real_amplifiers(name, data, tmp_path):
    *_, mp_db, gmp_db = AMPLIFIERS[name]
    for kind in ("input", "output"):
        parts = [
            read_samples(data / "opendpd" / name / f"{split}_{kind}.csv").samples
            for split in ("train", "val", "test")
        ]
        np.save(tmp_path / f"{kind}.npy", np.concatenate(parts))
    np.save(tmp_path / "late.npy", on_a_bench(np.load(tmp_path / "output.npy")))
    for capture, model, limit_db in (
        ("output", "mp", mp_db + 0.15),
        ("output", "gmp", gmp_db),
        ("late", "gmp", gmp_db),
    ):
        words = [
            "--reference",
            tmp_path / "input.npy",
            "--model",
            model,
            "--unconstrained",
            "-o",
            tmp_path / "model.h5",
            "--force",
        ]
        assert json_of("fit", tmp_path / f"{capture}.npy", *words)["nmse_db"] < limit_db


def test_the_documented_command_refits_the_built_in_doherty(data, tmp_path):
    folder = data / "opendpd" / "APA_200MHz"
    command(
        "fit",
        folder / "train_output.csv",
        "--reference",
        folder / "train_input.csv",
        "--model",
        "mp",
        "--taps",
        1,
        "-o",
        tmp_path / "m.h5",
    )
    x = np.linspace(0, 1.2, 50) + 0j
    assert load_model(tmp_path / "m.h5").static(x) == pytest.approx(
        load_model("gan-doherty").static(x), abs=1e-3
    )


@pytest.mark.parametrize(
    "name", ["frame.sigmf-meta", "frame.wv", "frame.mat", "frame.npy", "frame.csv", "frame.ci16"]
)
def test_a_generated_file_carries_all_that_the_receiver_needs(name, tmp_path):
    command(
        "generate",
        "-o",
        tmp_path / name,
        "--scheme",
        "pts",
        "--modulation",
        "128QAM",
        "--blocks",
        30,
        "--seed",
        4,
        "--set",
        "schemes.pts.parts=4",
    )
    frame = build_frame(FrameFormat("pts", "128qam", 30, options={"parts": 4}), seed=4)
    np.save(
        tmp_path / "capture.npy",
        impair(frame, start=999.5, periods=1.2, offset_hz=-7e3, rate_hz=3.84e6, snr_db=35),
    )
    found = json_of(
        "measure", tmp_path / "capture.npy", "--reference", tmp_path / name, "--rate", "3.84 MS/s"
    )
    assert (found["evm_db"], found["ber"], found["bits"]) == (pytest.approx(-35, abs=0.5), 0, 30 * 64 * 7)
    described = json_of("info", tmp_path / name)
    assert (described["samples"], described["sample_rate_hz"], described["peak"]) == (
        32 * 740,
        5e6,
        pytest.approx(0.7, abs=1e-3),
    )


def test_a_scopes_rf_record_is_measured_given_its_carrier(tmp_path):
    command("generate", "-o", tmp_path / "frame", "--blocks", 4)
    envelope = impair(build_frame(FrameFormat(blocks=4)), periods=1.6, rate_hz=20e6)
    time_s = np.arange(len(envelope)) / 20e6
    np.savetxt(
        tmp_path / "scope.csv",
        np.c_[time_s, (envelope * np.exp(2j * np.pi * 5e6 * time_s)).real],
        delimiter=",",
        header="TIME,CH1",
        comments="",
    )
    words = ["measure", tmp_path / "scope.csv", "--reference", tmp_path / "frame.sigmf-meta"]
    assert "--carrier" in command(*words, status=2).stderr
    assert json_of(*words, "--carrier", "5 MHz")["evm_db"] < -50


def test_what_cannot_be_measured_gets_a_reason_and_no_metric(tmp_path):
    command("generate", "-o", tmp_path / "frame", "--blocks", 30)
    x = read_samples(tmp_path / "frame.sigmf-meta").samples
    captures = {
        "overranged": np.clip(x.real, -0.45, 0.45) + 1j * np.clip(x.imag, -0.45, 0.45),
        "no signal": np.random.default_rng(0).standard_normal((len(x), 2)) @ [1, 1j],
        "wrong signal": build_frame(FrameFormat("ofdm", blocks=30), seed=5).samples,
    }
    for message, samples in captures.items():
        np.save(tmp_path / "capture.npy", samples)
        result = command(
            "measure",
            tmp_path / "capture.npy",
            "--reference",
            tmp_path / "frame.sigmf-meta",
            "--json",
            status=2,
        )
        assert (message in result.stderr, result.stdout) == (True, "")
    assert (
        "give --rate" in command("measure", tmp_path / "capture.npy", "--bandwidth", "1MHz", status=2).stderr
    )
    assert "--reference" in command("fit", tmp_path / "capture.npy", "-o", tmp_path / "m.h5", status=2).stderr
    assert "--force" in command("generate", "-o", tmp_path / "frame", status=2).stderr


def test_a_plain_reference_gets_every_estimate_and_the_true_figures(tmp_path):
    drive = band_noise(20_000, 0.1, 1)
    output = rapp(drive, 6)
    for name, samples in (("in", drive), ("out", output), ("harsh", on_a_bench(output))):
        np.save(tmp_path / f"{name}.npy", samples)
    np.save(tmp_path / "dc.npy", offset(output, 1, 0.1) + 0.1)  # in the lower adjacent channel
    np.save(tmp_path / "swapped.npy", output.imag + 1j * output.real)
    words = ["--reference", tmp_path / "in.npy", "--rate", "1MHz"]
    true, harsh, dc = (
        json_of("measure", tmp_path / f"{name}.npy", *words, "--bandwidth", "100kHz")
        for name in ("out", "harsh", "dc")
    )
    for key in ("nmse_db", "papr_db", "aclr_lower_db", "aclr_upper_db"):
        assert [harsh[key], dc[key]] == pytest.approx([true[key]] * 2, abs=0.1), key
    assert harsh["estimates"]["clock_offset_ppm"] == pytest.approx(40, abs=0.1)
    assert harsh["estimates"]["frequency_offset_hz"] == pytest.approx(3000, abs=0.01)
    assert harsh["estimates"]["dc_dbc"] == pytest.approx(20 * np.log10(0.1 / output.std()), abs=0.02)
    assert (
        json_of("fit", tmp_path / "harsh.npy", *words, "--model", "rapp", "-o", tmp_path / "m.h5")["nmse_db"]
        < -65
    )
    assert "I and Q are swapped" in command("measure", tmp_path / "swapped.npy", *words, status=2).stderr


def test_a_scopes_record_is_judged_as_it_was_stored(tmp_path):
    envelope, carrier = band_noise(40_000, 0.02, 1), np.exp(2j * np.pi * 0.1234 * np.arange(40_000))
    codes = {"CH1": envelope, "CH2": rapp(envelope, -6), "CH3": envelope}
    codes = {
        name: np.rint(30 * (samples * carrier).real / np.std(samples)) for name, samples in codes.items()
    }
    codes["CH3"] = np.clip(codes["CH3"], -128, 50)
    np.savez(scope := tmp_path / "scope.npz", **codes, fs=1e9)
    words = ["measure", scope, "--carrier", "123.4MHz"]
    assert "pile up" not in command(*words, "--channel", "CH2").stderr
    assert "pile up" in command(*words, "--channel", "CH3").stderr
    assert "overranged" in command(*words, "--channel", "CH3", "--reference-channel", "CH1", status=2).stderr
    command("convert", scope, tmp_path / "first.npy", "--carrier", "123.4MHz", "--channel", "CH1")
    same = command(*words, "--channel", "CH1", "--reference", tmp_path / "first.npy")
    assert "compared with themselves" in same.stderr
