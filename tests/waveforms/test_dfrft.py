import itertools

import numpy as np
import pytest

from waveforms.constellations import random_symbols
from waveforms.dfrft import angle_offset, chirps, dfrft, eigen_dfrft, idfrft, theta
from waveforms.search.reference import surrogate

ANGLES = [0.3, 1.0, np.pi / 2, 2.0, 3.0]


@pytest.mark.parametrize("alpha", [*ANGLES, -1.0, -2.5])
@pytest.mark.parametrize("size", [1, 7, 64])
def test_idfrft_is_equation_1_and_dfrft_undoes_it(alpha, size):
    interval = 0.2
    n, k = np.ogrid[:size, :size]
    du, cot = 2 * np.pi * np.sin(alpha) / (size * interval), 1 / np.tan(alpha)
    matrix = (
        np.sqrt((np.sin(alpha) + 1j * np.cos(alpha)) / size)
        * np.exp(-0.5j * n**2 * cot * interval**2)
        * np.exp(-0.5j * k**2 * cot * du**2)
        * np.exp(2j * np.pi * n * k / size)
    )
    s = random_symbols("gaussian", (2, 3, size), 1)
    assert np.allclose(idfrft(s, alpha, interval), s @ matrix.T, atol=1e-9)
    assert np.allclose(dfrft(idfrft(s, alpha, interval), alpha, interval), s)


@pytest.mark.parametrize("alpha", ANGLES)
def test_one_tap_equalises_multipath_at_any_angle(alpha):
    s, taps = random_symbols("64qam", 64, 1), random_symbols("gaussian", 6, 2)
    turn = np.exp(1j * theta(64, alpha, 0.2))
    z = idfrft(s, alpha, 0.2) * turn
    received = np.convolve(np.r_[z[-10:], z], taps)[10:74]
    assert np.allclose(dfrft(received / turn, alpha, 0.2) / np.fft.fft(taps, 64), s)


@pytest.mark.parametrize("m", [0, 1, 777, 1559])
def test_the_block_on_air_is_ofdm_times_a_chirp(m):
    interval = 1 / 64  # a symbol of 1 s, so that float64 can hold α
    s, alpha = random_symbols("64qam", 64, 1), np.pi / 2 + angle_offset(m, 1.0)
    z = idfrft(s, alpha, interval) * np.exp(1j * theta(64, alpha, interval))
    constant = np.sqrt(np.sin(alpha) + 1j * np.cos(alpha))
    assert np.allclose(z, constant * np.fft.ifft(s * chirps(m, 64), norm="ortho"), atol=1e-9)


def test_a_right_angle_is_the_dft_at_the_papers_interval():
    s = random_symbols("64qam", 64, 1)
    assert np.allclose(idfrft(s, np.pi / 2, 2e-6), np.fft.ifft(s, norm="ortho"), atol=1e-12)


@pytest.mark.parametrize(("alpha", "interval"), [(0, 1), (np.pi, 1), (np.nan, 1), (1, 0), (1, np.inf)])
def test_degenerate_transforms_are_refused(alpha, interval):
    with pytest.raises(ValueError, match="must be"):
        idfrft(np.ones(4), alpha, interval)


# The non-zero rows of the paper's Q, by which of the four factors are sines. Its first column is zero.
Q = {
    (0, 0, 0, 0): "+++++++",
    (0, 0, 1, 1): "-++--++",
    (0, 1, 0, 1): "++-+--+",
    (0, 1, 1, 0): "+-++-+-",
    (1, 0, 0, 1): "++--++-",
    (1, 0, 1, 0): "+-+-+-+",
    (1, 1, 0, 0): "---++++",
    (1, 1, 1, 1): "+----++",
}
DELTAS = [(1, -1, -1), (1, 1, -1), (1, -1, 1), (-1, 1, 1), (-1, -1, -1), (-1, 1, -1), (-1, -1, 1)]


def closed_form_derivative(s, rate):
    """d/dA of ∫g⁴ over a period of 2π, by the paper's γ, ρ and Q."""
    gamma, rho = {}, {}
    for p in range(1, len(s)):
        m = np.arange(len(s) - p)
        product, weight = s[m + p] * s[m].conj(), p * (2 * m + p)
        lam, mu, cos, sin = product.real, product.imag, np.cos(weight * rate), np.sin(weight * rate)
        gamma[p] = np.sum(lam * cos - mu * sin), np.sum(-lam * sin - mu * cos)
        rho[p] = np.sum(weight * (-lam * sin - mu * cos)), np.sum(weight * (-lam * cos + mu * sin))
    total = 0
    for (a, b, c, d), (sines, row) in itertools.product(itertools.product(gamma, repeat=4), Q.items()):
        hits = sum(
            int(f"{q}1") for q, signs in zip(row, DELTAS, strict=True) if a + np.dot(signs, (b, c, d)) == 0
        )
        total += (
            np.pi / 4 * hits * gamma[a][sines[0]] * gamma[b][sines[1]] * gamma[c][sines[2]] * rho[d][sines[3]]
        )
    return 4 * total


def test_fast_derivative_is_the_papers_closed_form():
    s, rate = random_symbols("gaussian", 5, 1), 0.37
    slope = surrogate(s * np.exp(1j * rate * np.arange(5) ** 2))[1]
    # The paper's g is N/2 times ours, and it integrates where we average.
    assert slope * 2 * np.pi * (5 / 2) ** 4 == pytest.approx(closed_form_derivative(s, rate))


def test_fast_derivative_is_a_finite_difference():
    rates = 0.8 + np.array([[-1e-8], [0], [1e-8]])
    level, slope = surrogate(random_symbols("64qam", 64, 1) * np.exp(1j * rates * np.arange(64) ** 2))
    assert slope[1] == pytest.approx((level[2] - level[0]) / 2e-8, rel=2e-6)


@pytest.mark.parametrize("size", [1, 2, 3, 4, 12, 53, 64])
def test_eigenvector_form_is_a_unitary_rotation_through_the_dft(size):
    x = random_symbols("gaussian", (3, size), 1)
    assert np.allclose(eigen_dfrft(x, 0), x)
    assert np.allclose(eigen_dfrft(x, np.pi / 2), np.fft.fft(x, norm="ortho"))
    assert np.allclose(eigen_dfrft(eigen_dfrft(x, 0.4), 0.7), eigen_dfrft(x, 1.1))
    assert np.allclose(np.linalg.norm(eigen_dfrft(x, 0.4), axis=1), np.linalg.norm(x, axis=1))


def test_eigenvector_form_turns_a_pulse_in_the_time_frequency_plane():
    t = np.fft.fftfreq(64, 1 / 64)
    turned = eigen_dfrft(np.exp(-np.pi * (t - 8) ** 2 / 64), np.pi / 3)
    assert np.average(t, weights=abs(turned) ** 2) == pytest.approx(8 * np.cos(np.pi / 3), abs=0.1)
