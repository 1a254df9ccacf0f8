from functools import cache

import numpy as np
import pytest
from scipy.special import erfc

from tests.impair import add_noise, impair
from waveforms import FrameFormat, Numerology, ReceiveError, ReceiverOptions, build_frame, measure_frame
from waveforms.receiver import receive_unaided

RATE = 5e6
ROUGH = {"start": 51234.37, "offset_hz": 12e3, "ppm": 20}


@cache
def frame_of(scheme="da-frfdm", **settings):
    return build_frame(FrameFormat(scheme, **settings))


@cache
def rough():
    return impair(frame_of(), **ROUGH)


@pytest.mark.parametrize("snr_db", [15, 25, 35, 45])
def test_evm_is_the_in_band_snr(snr_db):
    measured = measure_frame(add_noise(rough(), frame_of(), snr_db, RATE, snr_db), RATE, frame_of())
    assert measured.evm_db == pytest.approx(-snr_db, abs=0.2)
    assert len(measured.sent) == 200


def test_ber_follows_theory():
    q = lambda k: erfc(k * np.sqrt(100 / 42)) / 2  # noqa: E731
    theory = (7 * q(1) + 6 * q(3) - q(5) + q(9) - q(13)) / 12  # Gray 64-QAM at 20 dB
    noisy = [add_noise(rough(), frame_of(), 20, RATE, seed) for seed in range(3)]
    assert np.mean([measure_frame(y, RATE, frame_of()).bit_errors.ratio for y in noisy]) == pytest.approx(
        theory, rel=0.08
    )


@pytest.mark.parametrize("rate_hz", [1e6, 3.84e6, 5e6, 12.5e6])
@pytest.mark.parametrize("start", [0.0, 700.5, 149000.25])
def test_the_floor_at_any_start_and_rate(rate_hz, start):
    frame = frame_of(blocks=40)
    measured = measure_frame(
        impair(frame, **ROUGH | {"start": start}, periods=1.1, rate_hz=rate_hz), rate_hz, frame
    )
    estimates = measured.received.estimates
    assert measured.evm_db < -93
    assert estimates.frequency_offset_hz == pytest.approx(12e3, abs=0.1)
    assert estimates.clock_offset_ppm == pytest.approx(20, abs=0.5)
    period = len(frame.samples)
    late = estimates.delay_s * RATE / (1 + 20e-6) + start
    assert (late + period / 2) % period - period / 2 == pytest.approx(0, abs=0.02)
    assert (measured.aclr_db(1) is None) == (rate_hz == 1e6)


@pytest.mark.parametrize("blocks", [1, 3, 10])
def test_a_short_frame_measured_against_itself_is_clean(blocks):
    frame = frame_of(blocks=blocks)
    assert measure_frame(frame.samples, RATE, frame).evm_db < -94


def test_the_equaliser_does_not_flatter_a_short_frame():
    frame = frame_of("ofdm", modulation="qpsk", blocks=4, numerology=Numerology(overlap=0))
    clean = impair(frame, periods=1.4, **ROUGH)
    powers = [
        10 ** (measure_frame(add_noise(clean, frame, 25, RATE, s), RATE, frame).evm_db / 10)
        for s in range(30)
    ]
    assert 10 * np.log10(np.mean(powers)) == pytest.approx(-25, abs=0.2)  # uncorrected, it is 0.8 dB better


@pytest.mark.parametrize(
    "numerology",
    [Numerology(8, 2, 1, 4), Numerology(49, 7, 2, 3), Numerology(1024, 72, 20, 4, guard=100, nulls=(512,))],
)
def test_other_numerologies(numerology):
    frame = frame_of("slm", blocks=60, numerology=numerology)
    y = impair(frame, snr_db=30, periods=1.2, **ROUGH)
    assert measure_frame(y, frame.sample_rate_hz, frame).evm_db == pytest.approx(-30, abs=0.6)


def test_dc_gain_and_slow_phase_drift_are_corrected_and_reported():
    drift = 0.5 * np.sin(2 * np.pi * 50 * np.arange(len(rough())) / RATE)
    y = 0.1 * rough() * np.exp(1j * drift) + 0.03
    measured = measure_frame(y, RATE, frame_of())
    assert measured.evm_db < -76
    assert measured.received.estimates.dc_dbc == pytest.approx(20 * np.log10(0.3), abs=0.05)
    assert 10 * np.log10(measured.power) == pytest.approx(-20, abs=0.01)
    assert measure_frame(y, RATE, frame_of(), ReceiverOptions(tracking=False)).evm_db > -15


def test_lo_leakage_on_a_data_subcarrier_is_told_from_the_data():
    frame = frame_of()
    measured = measure_frame(frame.samples + 0.02, RATE, frame)
    assert measured.evm_db < -79
    assert measured.received.estimates.dc_dbc == pytest.approx(-33.98, abs=0.1)


def test_iq_imbalance_is_reported():
    y, turn = rough(), np.radians(3)
    y = y.real + 1j * 1.06 * (y.imag * np.cos(turn) - y.real * np.sin(turn))
    estimates = measure_frame(y, RATE, frame_of()).received.estimates
    assert estimates.iq_gain_db == pytest.approx(20 * np.log10(1.06), abs=0.02)
    assert abs(estimates.iq_phase_deg) == pytest.approx(3, abs=0.1)
    assert estimates.image_dbc == pytest.approx(10 * np.log10((0.0583**2 + turn**2) / 4), abs=0.2)


def test_one_tap_undoes_an_echo_and_a_flat_equaliser_does_not():
    frame = frame_of(blocks=40)
    y = impair(frame, periods=1.2, **ROUGH)
    y = y + 0.5j * np.roll(y, 15)
    assert measure_frame(y[20:], RATE, frame).evm_db < -84
    assert measure_frame(y[20:], RATE, frame, ReceiverOptions("flat")).evm_db > -20


def test_a_single_burst_in_noise_and_a_part_of_a_frame():
    frame = frame_of()
    burst = add_noise(np.r_[np.zeros(70000), frame.samples, np.zeros(9000)], frame, 30, RATE)
    measured = measure_frame(burst, RATE, frame)
    assert (len(measured.sent), measured.received.estimates.delay_s * RATE) == (
        200,
        pytest.approx(70000, abs=0.05),
    )
    assert measured.papr_db < 7.5  # the silence around it is not averaged in
    part = measure_frame(rough()[:45000], RATE, frame)
    assert (len(part.sent), part.evm_db < -90) == (60, True)


def test_dropped_samples_end_the_measurement_instead_of_spoiling_it():
    measured = measure_frame(np.delete(rough(), np.s_[100000:100333]), RATE, frame_of())
    assert measured.evm_db < -100
    assert measured.received.lost_slots > 50


def test_coherent_averaging_lowers_the_noise():
    frame = frame_of(blocks=50)
    y = impair(frame, periods=4.1, snr_db=20, **ROUGH)
    assert measure_frame(y, RATE, frame, ReceiverOptions(average=True)).evm_db == pytest.approx(
        -26.1, abs=0.3
    )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda y: 0 * y, "no signal"),
        (lambda y: add_noise(0 * y, frame_of(), 30, RATE), "no signal"),
        (lambda y: y.conj(), "spectrum is inverted"),
        (lambda y: frame_of("ofdm").samples, "wrong signal"),
        (lambda y: build_frame(FrameFormat(), seed=2).samples, "wrong signal"),
        (lambda y: np.exp(0.1j * np.arange(len(y))), "no signal|wrong signal"),
        (lambda y: y[:300], "too short"),
        (lambda y: np.append(y, np.nan), "NaN"),
    ],
)
def test_what_cannot_be_measured_says_why(spoil, message):
    with pytest.raises(ReceiveError, match=message):
        measure_frame(spoil(rough()), RATE, frame_of())


@pytest.mark.parametrize(
    ("scheme", "mode"), [("da-frfdm", "blind"), ("da-frfdm", "signalled"), ("slm", "blind")]
)
def test_side_information_from_the_capture_and_the_format_alone(scheme, mode):
    frame = frame_of(scheme, blocks=1100, side_information=mode)
    received = receive_unaided(impair(frame, snr_db=22, **ROUGH), RATE, frame.format)
    assert len(received.blocks) == 1100
    assert np.sum(received.side_info != frame.side_info[received.blocks]) <= 1
    error = np.mean(np.abs(received.symbols - frame.symbols[received.blocks]) ** 2)
    assert 10 * np.log10(error) == pytest.approx(-22, abs=0.4)


def test_wrong_side_information_is_counted_and_costs_bits():
    frame = frame_of(blocks=100, side_information="blind")
    measured = measure_frame(impair(frame, snr_db=17, **ROUGH), RATE, frame)
    assert 0.02 < measured.side_info_error_rate < 0.9
    told = measure_frame(impair(frame_of(blocks=100), snr_db=17, **ROUGH), RATE, frame_of(blocks=100))
    assert measured.bit_errors.ratio > told.bit_errors.ratio + 0.25 * measured.side_info_error_rate
    assert measured.mse > measured.side_info_error_rate
    assert measured.evm_db == pytest.approx(-17, abs=0.15)  # which judges the amplifier, and not the link
    assert "read wrongly" in measured.warnings[0]


def test_gaussian_symbols_get_a_header_and_mse():
    frame = frame_of(modulation="gaussian", blocks=100, side_information="blind")
    measured = measure_frame(impair(frame, snr_db=30, **ROUGH), RATE, frame)
    assert (measured.bit_errors, measured.side_info_error_rate) == (None, 0)
    assert measured.mse == pytest.approx(1e-3, rel=0.25)


def test_another_payload_behind_the_same_pilots_is_the_wrong_signal():
    frame = frame_of(blocks=40, side_information="signalled")
    with pytest.raises(ReceiveError, match="wrong signal"):
        measure_frame(build_frame(frame.format, seed=2).samples, RATE, frame)
