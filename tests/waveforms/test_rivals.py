"""DFT-spread OFDM, π/2-BPSK and tone reservation."""

import json
import zlib

import numpy as np
import pytest

from waveforms import (
    Frame,
    FrameFormat,
    Numerology,
    Scheme,
    build_frame,
    check_scheme,
    make_constellation,
    make_scheme,
    measure_frame,
    random_symbols,
)
from waveforms.constellations import bit_errors

GAPPED = Numerology(guard=5, nulls=(32,), oversampling=5)


def test_half_pi_bpsk_and_its_spreading_are_those_of_py3gpp():
    """Recorded from nrTransformPrecode(nrSymbolModulate(bits, "pi/2-bpsk"), 1)."""
    bits = [1, 0, 0, 1, 1, 1, 1, 1, 0, 1, 0, 0]
    theirs = [
        0.4082 - 0.4082j,
        -0.8565 + 1.2648j,
        -0.6671 - 0.5577j,
        -0.4082 - 0.4082j,
        -0.5577 - 0.6671j,
        1.2648 - 0.8565j,
    ]
    symbols = random_symbols("pi/2-bpsk", (1, 12), 1)
    assert (make_constellation("pi/2-bpsk").decide(symbols)[0] & 1).tolist() == bits
    assert make_scheme("dft-s-ofdm").precode(symbols, [0])[0, :6] == pytest.approx(theirs, abs=1e-4)


def test_half_pi_bpsk_has_the_bit_error_rate_of_bpsk():
    constellation, symbols = make_constellation("pi/2-bpsk"), random_symbols("pi/2-bpsk", (2000, 51), 1)
    assert np.array_equal(constellation.points[constellation.decide(symbols)], symbols)
    noisy = symbols + random_symbols("gaussian", symbols.shape, 2)
    errors = bit_errors(constellation.decide(noisy), constellation.decide(symbols))
    assert errors.mean() == pytest.approx(0.0786, abs=0.002)  # Q(√2)


@pytest.mark.parametrize(
    ("name", "options", "modulation", "rare_db"),
    [
        ("dft-s-ofdm", {}, "pi/2-bpsk", 5.9),
        ("dft-s-ofdm", {}, "qpsk", 7.5),
        ("dft-s-ofdm", {}, "64qam", 8.65),
        ("dft-s-ofdm", {"shaping": True}, "pi/2-bpsk", 2.3),
        ("dft-s-ofdm", {"shaping": 0.56}, "qpsk", 5.5),
        ("tone-reservation", {"tones": [0, 9, 23, 51], "threshold_db": 7}, "64qam", 7.3),
    ],
)
def test_papr_agrees_with_a_separate_numpy_implementation(name, options, modulation, rare_db):
    papr_db = make_scheme(name, **options).encode(random_symbols(modulation, (8000, 64), 1)).papr_db
    assert np.quantile(papr_db, 0.999) == pytest.approx(rare_db, abs=0.2)


@pytest.mark.parametrize("mode", ["known", "signalled", "blind"])
@pytest.mark.parametrize(
    ("name", "options", "modulation"),
    [
        ("dft-s-ofdm", {}, "256qam"),
        ("dft-s-ofdm", {"shaping": True}, "pi/2-bpsk"),
        ("tone-reservation", {}, "64qam"),
        ("tone-reservation", {"threshold_db": 15, "tones": 7}, "pi/2-bpsk"),
        ("da-frfdm-exhaustive", {}, "pi/2-bpsk"),
    ],
)
def test_a_frame_with_guards_and_nulls_is_rebuilt_and_received(name, options, modulation, mode):
    sent = build_frame(FrameFormat(name, modulation, 30, GAPPED, options, mode))
    frame = Frame.from_description(json.loads(json.dumps(sent.describe())), sent.samples)
    check_scheme(frame.format.make_scheme(), 64, modulation)
    found = measure_frame(
        np.tile(sent.samples, 2)[1000 : len(sent.samples) + 3000], sent.sample_rate_hz, frame
    )
    assert (found.evm_db < -65, found.bit_errors.errors) == (True, 0)
    data = 53 - options.get("tones", 3) if name == "tone-reservation" else 53
    assert found.bit_errors.bits == len(found.sent) * data * make_constellation(modulation).bits_per_symbol


@pytest.mark.parametrize("size", [8, 21, 64, 600, 3240])
def test_reserved_tones_lower_the_peak_at_any_size_and_leave_the_data_alone(size):
    scheme = make_scheme("tone-reservation", oversampling=4, nulls=[0, size // 2])
    data, reserved = scheme.active(size), scheme.reserved(size)
    symbols = np.zeros((40_000 // size, size), complex)
    symbols[:, data] = random_symbols("64qam", (len(symbols), len(data)), 1)
    encoded = scheme.encode(symbols)
    on_air = scheme.precode(symbols, encoded.side_info)
    assert len(reserved) == max(round((size - 2) / 16), 1)
    assert np.array_equal(on_air[:, data], symbols[:, data])
    assert not on_air[:, scheme.nulls].any()
    assert np.array_equal(scheme.decode(on_air, encoded.side_info), symbols)
    plain_db = make_scheme("ofdm", oversampling=4).encode(symbols).papr_db
    assert plain_db.max() - encoded.papr_db.max() > {8: 0.8, 21: 0.8}.get(size, 2.5)


@pytest.mark.parametrize("tones", [1, 4, 32])
@pytest.mark.parametrize("threshold_db", [0, 3, 7])
def test_the_tones_solver_is_stable(tones, threshold_db):
    """It lowers its cost, and rounding errors do not grow in it."""
    scheme = make_scheme(
        "tone-reservation", tones=tones, threshold_db=threshold_db, rounds=60, oversampling=4
    )
    none = np.zeros(60, int)
    symbols = scheme.decode(random_symbols("gaussian", (60, 64), 1), none)
    before, after = (
        make_scheme("ofdm", oversampling=4).modulate(symbols, none),
        scheme.modulate(symbols, none),
    )
    limit = 10 ** (threshold_db / 20) * np.sqrt(np.mean(abs(before) ** 2, axis=1, keepdims=True))
    costs = [np.sum(np.maximum(abs(x) - limit, 0) ** 2, axis=1) for x in (before, after)]
    assert (costs[1] <= costs[0] + 1e-9).all()
    assert abs(scheme.modulate(symbols.astype(np.complex64) * 1j, none) - after * 1j).max() < 1e-3


def test_the_default_tones_never_change():
    scheme = make_scheme("tone-reservation")
    assert scheme.reserved(64).tolist() == [3, 12, 18, 49]
    assert zlib.crc32(scheme.reserved(3240).astype("<i4").tobytes()) == 3498952116


def test_reserved_power_is_known():
    frame = build_frame(FrameFormat("tone-reservation", blocks=50))
    spectrum = abs(np.fft.fft(frame.samples.reshape(52, -1)[2:, 100:])) ** 2
    data = spectrum[:, frame.format.data_subcarriers - 32].sum()
    assert frame.reserved_db == pytest.approx(10 * np.log10(spectrum.sum() / data), abs=1e-4)
    assert frame.reserved_db > 0.3
    assert build_frame(FrameFormat("dft-s-ofdm", blocks=5, options={"shaping": True})).reserved_db == 0


def test_search_cost():
    class Mine(Scheme):
        choices = 12

    names = ("ofdm", "dft-s-ofdm", "tone-reservation", "pts", "slm", "da-frfdm", "da-frfdm-exhaustive")
    assert [round(make_scheme(name).search_cost) for name in names] == [1, 1, 17, 24, 128, 473, 1560]
    assert FrameFormat("mine", scheme_class=Mine, cfr_db=7).search_cost == 12 + 16
    assert FrameFormat("da-frfdm-exhaustive", side_information="blind").search_cost == 780


@pytest.mark.parametrize(
    ("name", "options", "hint"),
    [
        ("dft-s-ofdm", {"shaping": 1}, "0 to 0.9"),
        ("dft-s-ofdm", {"shaping": "yes"}, "0 to 0.9"),
        ("tone-reservation", {"tones": 0}, "whole number"),
        ("tone-reservation", {"tones": []}, "different subcarrier indices"),
        ("tone-reservation", {"tones": [9, 9]}, "different subcarrier indices"),
        ("tone-reservation", {"tones": [9, -1]}, "different subcarrier indices"),
        ("tone-reservation", {"tones": [9, 2]}, "tone 2 is a guard"),
        ("tone-reservation", {"tones": [64]}, "not among 0 to 63"),
        ("tone-reservation", {"tones": 27}, "over half of the 53"),
        ("tone-reservation", {"threshold_db": float("nan")}, "0 to 20"),
    ],
)
def test_bad_options_are_refused(name, options, hint):
    with pytest.raises(ValueError, match=hint):
        FrameFormat(name, numerology=GAPPED, options=options)
