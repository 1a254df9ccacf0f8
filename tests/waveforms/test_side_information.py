import numpy as np
import pytest

from waveforms.blind import recover_angles
from waveforms.constellations import make_constellation, random_symbols
from waveforms.schemes import make_scheme
from waveforms.signalling import decode_side_info, encode_side_info, header_symbols_per_block

QAM64 = make_constellation("64qam")


def noisy(values, snr_db):
    return values + random_symbols("gaussian", values.shape, 99) * 10 ** (-snr_db / 20)


@pytest.mark.parametrize("bits", range(17))
def test_header_round_trip(bits):
    values = np.random.default_rng(bits).integers(0, 2**bits, 50)
    header = encode_side_info(values, bits)
    assert header.shape == (50, header_symbols_per_block(bits))
    assert np.allclose(abs(header), 1)
    assert np.array_equal(decode_side_info(header, bits, 2**bits), values)


@pytest.mark.parametrize(("bits", "distance"), [(7, 4), (10, 6), (11, 7)])
def test_code_has_the_best_possible_distance(bits, distance):
    words = encode_side_info(np.arange(2**bits), bits).view(float) > 0
    assert (words[1:] != words[0]).sum(axis=1).min() == distance


def test_header_outlasts_noise_and_lost_symbols():
    values = np.arange(10_000) % 1560
    soft = noisy(encode_side_info(values, 11), 12)
    soft[:, :2] = 0
    assert np.array_equal(decode_side_info(soft, 11, 1560), values)
    assert decode_side_info(random_symbols("gaussian", (500, 11), 1), 11, 1560).max() < 1560


def test_bad_headers_are_refused():
    with pytest.raises(ValueError, match="below 128"):
        encode_side_info(np.array([128]), 7)
    with pytest.raises(ValueError, match="0 to 16"):
        header_symbols_per_block(17)
    with pytest.raises(ValueError, match="finite"):
        decode_side_info(np.full((1, 7), np.nan), 7, 128)


def test_blind_recovery_fails_on_under_one_block_in_a_thousand_at_22_db():
    scheme, symbols = (
        make_scheme("da-frfdm-exhaustive", half_range=True),
        random_symbols("64qam", (3000, 64), 1),
    )
    sent = scheme.encode(symbols).side_info
    # No failure in 3000 puts the rate under 1e-3 with 95 % confidence.
    assert np.array_equal(recover_angles(noisy(scheme.precode(symbols, sent), 22), scheme, QAM64), sent)


@pytest.mark.parametrize("modulation", ["16qam", "32qam", "128qam"])
def test_blind_recovery_is_least_weighted_distance(modulation):
    scheme, constellation = make_scheme("da-frfdm", half_range=True, grid=99), make_constellation(modulation)
    received, weights = random_symbols("gaussian", (30, 20), 1), np.arange(20.0)
    undone = received[:, None] * scheme.sequences(np.arange(scheme.choices), 20).conj()
    distances = abs(undone - constellation.points[constellation.decide(undone)]) ** 2 @ weights
    assert np.array_equal(recover_angles(received, scheme, constellation, weights), distances.argmin(axis=1))


@pytest.mark.parametrize("modulation", ["qpsk", "32qam", "128qam"])
def test_blind_recovery_ignores_nulls_and_faded_subcarriers(modulation):
    scheme = make_scheme("da-frfdm", half_range=True, nulls=[0, 1, 32])
    symbols, sent = random_symbols(modulation, (20, 64), 1), np.arange(20) * 41
    symbols[:, scheme.nulls] = 0
    received, weights = scheme.precode(symbols, sent), np.ones(64)
    received[:, 10:20], weights[10:20] = 30 * random_symbols("gaussian", (20, 10), 2), 1e-5
    constellation = make_constellation(modulation)
    assert np.array_equal(recover_angles(received, scheme, constellation, weights), sent)
    assert not np.array_equal(recover_angles(received, scheme, constellation), sent)


@pytest.mark.parametrize(
    ("scheme", "constellation", "reason"),
    [
        (make_scheme("slm"), QAM64, "not slm"),
        (make_scheme("da-frfdm"), QAM64, "half_range"),
        (make_scheme("da-frfdm", half_range=True), None, "needs QAM"),
    ],
)
def test_blind_recovery_refuses_what_it_cannot_tell(scheme, constellation, reason):
    with pytest.raises(ValueError, match=reason):
        recover_angles(np.ones((1, 64)), scheme, constellation)
