import json

import h5py
import numpy as np
import pytest

from calibration import ModelRangeWarning, Orders, Polynomial, Rapp, Saleh, fit_model, load_model, save_model
from calibration.characterisation import characterise
from tests.testbed.helpers import command, json_of
from waveforms import FrameFormat, build_frame
from waveforms.receiver.alignment import nmse_db

X = build_frame(FrameFormat("ofdm", blocks=20)).samples.astype(complex)


def with_memory(x):
    return x + 0.1j * np.roll(x, 2) - 0.02 * x * np.abs(x) ** 2 + 0.01 * np.roll(x, 1) * np.abs(np.roll(x, 2))


def test_closed_forms():
    assert abs(Rapp(10, 2, 2).static(np.array([0.2 + 0j]))[0]) == pytest.approx(2 / 2**0.25)
    assert np.angle(Rapp(10, 2, 2, am_pm_deg=20).static(np.array([0.2 + 0j]))[0], deg=True) == pytest.approx(
        10
    )
    out = Saleh().static(np.array([1 + 0j]))[0]
    assert (abs(out), np.angle(out)) == pytest.approx((2.1587 / 2.1517, 4.0033 / 10.104))


@pytest.mark.parametrize("name", ["rapp", "saleh", "gan-doherty", "gan-doherty-wideband"])
def test_any_model_takes_a_rating(name):
    model = load_model(name).rated(gain_db=30, saturation_dbm=40)
    drive = np.geomspace(1e-5, 300, 4000) + 0j
    assert abs(model.static(drive)[0] / drive[0]) == pytest.approx(10**1.5, rel=1e-4)
    assert np.abs(model.static(drive)).max() == pytest.approx(100, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "truth"), [("rapp", Rapp(3, 5, 1.5, 12, 40)), ("saleh", Saleh().scaled(4, 7))]
)
def test_a_static_fit_recovers_the_parameters(name, truth):
    fit = fit_model(X, truth.static(X), name)
    assert fit.nmse_db < -80
    assert vars(fit.model) == pytest.approx(vars(truth), rel=1e-3, abs=1e-3)


def test_only_the_generalised_polynomial_has_cross_terms_and_it_runs_at_another_rate():
    orders = Orders(order=2, taps=3, cross_order=1, cross_taps=2, cross_shifts=1)
    plain, general = (fit_model(X, with_memory(X), kind, orders, 5e6) for kind in ("mp", "gmp"))
    assert general.nmse_db < min(plain.nmse_db - 10, -60)
    x = 0.8 * X
    assert nmse_db(with_memory(x), general.model(x, 5e6)) < -70
    from scipy.signal import resample

    assert nmse_db(with_memory(x), general.model(resample(x, 2 * len(x)), 10e6)[::2]) < -60


def test_the_score_is_on_samples_that_the_fit_has_not_seen():
    y = X.copy()
    y[len(y) * 4 // 5 :] *= 1.1
    assert fit_model(X, y, "mp", Orders(order=1, taps=1)).nmse_db == pytest.approx(
        20 * np.log10(0.1 / 1.1), abs=0.3
    )


def test_a_polynomial_saturates_past_its_range_and_says_so():
    model = load_model("gan-doherty")
    with pytest.warns(ModelRangeWarning):
        out = model(np.array([model.max_amplitude, 1.6, 50]) + 0j)
    assert out == pytest.approx([out[0]] * 3)


@pytest.mark.parametrize("kind", ["rapp", "saleh", "gmp"])
def test_a_model_survives_its_file(kind, tmp_path):
    model = fit_model(X, with_memory(X), kind, Orders(2, 2, 1, 1, 1), 5e6).model
    save_model(tmp_path / "m.h5", model)
    again = load_model(tmp_path / "m.h5")
    assert isinstance(again, Polynomial) == (kind == "gmp")
    assert np.array_equal(again(0.5 * X, 5e6), model(0.5 * X, 5e6))


def test_bad_model_files_are_named(tmp_path):
    path = tmp_path / "m.h5"
    with pytest.raises(FileNotFoundError, match="gan-doherty"):
        load_model(path)
    path.write_text("hello")
    with pytest.raises(ValueError, match="not a readable model"):
        load_model(path)
    save_model(path, Rapp())
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(ValueError, match="upgrade"):
        load_model(path)


def test_compression_points_and_phase_match_rapps_closed_form():
    curves = characterise(2 * X, Rapp(10**1.5, 100, 2, am_pm_deg=10).static(2 * X))
    for drop_db in (1, 3):
        assert curves.compression_dbm(drop_db) == pytest.approx(
            40 + 5 * np.log10(1 - 10 ** (-drop_db / 5)), abs=0.05
        )
    assert np.interp(10, curves.input_dbm, curves.phase_deg) == pytest.approx(5, abs=0.3)
    assert characterise(0.3 * X, Rapp(10**1.5, 100).static(0.3 * X)).compression_dbm(1) is None


def small_signal_gain_db(model):
    """At 256 frequencies across the model's own rate, over its static gain."""
    impulse = np.eye(1, 256)[0] * 1e-6 * model.max_amplitude + 0j
    return 20 * np.log10(np.abs(np.fft.fft(model(impulse)) / impulse[0]) / model.small_signal_gain)


def test_the_real_doherty_gets_a_model_that_behaves_or_the_best_score(data, tmp_path):
    output, drive = (data / "opendpd" / "APA_200MHz" / f"train_{kind}.csv" for kind in ("output", "input"))
    words = ("fit", output, "--reference", drive, "--rate", "983.04MHz", "-o", tmp_path / "m.h5", "--force")
    free = command(*words, "--unconstrained", "--json")
    assert json.loads(free.stdout)["nmse_db"] < -39.2
    assert "strays by" in free.stderr
    found, model = json_of(*words), load_model(tmp_path / "m.h5")
    assert found["nmse_db"] < -37.7
    assert found["adjacent_error_db"] == pytest.approx(-45.7, abs=0.2)
    assert np.abs(small_signal_gain_db(model)).max() == pytest.approx(found["gain_stray_db"], abs=0.3)
    assert found["gain_stray_db"] < 2.3
    x = 0.2 * X[::2]
    assert nmse_db(model(x), load_model("gan-doherty-wideband")(x)) < -45


def test_the_built_in_wideband_doherty_has_memory_and_behaves():
    assert 1 < np.abs(small_signal_gain_db(load_model("gan-doherty-wideband"))).max() < 2.3


def test_the_error_in_the_adjacent_channels_is_that_of_white_noise():
    noise = np.random.default_rng(1).standard_normal(2 * len(X)).view(complex) * 0.01 / np.sqrt(2)
    fit = fit_model(X, X + noise, "mp", Orders(order=1, taps=1))
    assert (fit.nmse_db, fit.adjacent_error_db) == pytest.approx((-40, -50), abs=0.6)  # a tenth of the rate


def test_conjugate_terms_fit_a_filter_before_the_amplifier_and_need_version_2(tmp_path):
    y = X - 0.02 * X**2 * np.conj(np.roll(X, 2))
    fit = fit_model(X, y, "gmp", Orders(2, 3, 2, 1, 2), 5e6, unconstrained=True)
    assert nmse_db(y[100:-100], fit.model(X, 5e6)[100:-100]) < -80
    for model, version in ((fit.model, 2), (load_model("gan-doherty"), 1)):
        save_model(tmp_path / "m.h5", model)
        with h5py.File(tmp_path / "m.h5", "r+") as file:
            assert file.attrs["format_version"] == version
            file["coefficients"][0] = np.nan
        with pytest.raises(ValueError, match="damaged"):
            load_model(tmp_path / "m.h5")
