import numpy as np
import pytest
from scipy import signal, stats

from waveforms import Channels, ReceiveError, align, welch
from waveforms.metrics import count_bit_errors, looks_clipped
from waveforms.resample import resample


def noise(count, seed=0):
    return np.random.default_rng(seed).standard_normal((count, 2)) @ [1, 1j]


def test_welch_equals_scipys():
    x = noise(30000)
    frequencies, density = signal.welch(x, 1e6, "hann", 4096, detrend=False, return_onesided=False)
    ours = welch(x, 1e6, parts=4)
    assert ours.frequencies_hz == pytest.approx(np.fft.fftshift(frequencies))
    assert ours.density == pytest.approx(np.fft.fftshift(density), rel=1e-4)


def test_aclr_of_tones_and_a_band_outside_the_capture():
    n = np.arange(40960)
    x = 1 + 0.01 * np.exp(2j * np.pi * 0.1 * n) + 0.001 * np.exp(-2j * np.pi * 0.1 * n)
    channels, spectrum = Channels(0.08, 0.1), welch(x, 1.0)
    assert [channels.aclr_db(spectrum, side, 0.8) for side in (1, -1)] == pytest.approx([40, 60], abs=1e-5)
    assert channels.aclr_db(spectrum, 1, 0.25) is None
    assert "usable" in channels.why_outside(1, 0.25)


def test_edge_bins_count_by_their_share():
    spectrum = welch(np.r_[np.zeros(32), 1, np.zeros(31)] + 0j, 64.0, 64)  # a flat spectrum
    assert spectrum.band_parts(0.3, 2.6).sum() / spectrum.band_parts(0, 1).sum() == pytest.approx(2.6)
    assert spectrum.occupied_bandwidth_hz(0.5) == pytest.approx(32)


def test_ber_interval_is_clopper_pearson_and_widens_for_clustered_errors():
    exact = stats.binomtest(20, 20 * 384).proportion_ci()
    even, clustered = (
        count_bit_errors(np.ones(20, int), 384),
        count_bit_errors(np.r_[20, np.zeros(19, int)], 384),
    )
    assert (even.low, even.high) == pytest.approx((exact.low, exact.high))
    assert clustered.high > 3 * even.high
    none = count_bit_errors(np.zeros(20, int), 384)
    assert (none.ratio, none.high) == (0, pytest.approx(3 / 7680, rel=0.01))


@pytest.mark.parametrize("step", [0.37, 1.00002, 3.1])
def test_resampling_a_tone_is_exact_and_aliases_are_stopped(step):
    def error(frequency, wanted):
        out = resample(np.exp(2j * np.pi * frequency * np.arange(4000)), 200.3, step, 1000)
        return np.abs(out - wanted * np.exp(2j * np.pi * frequency * (200.3 + step * np.arange(1000)))).max()

    assert error(0.39 / max(step, 1), 1) < 1e-3
    assert step < 2 or error(0.61 / step, 0) < 1e-4


def test_clipping_is_recognised():
    x = noise(50000)
    assert not looks_clipped(x)
    assert not looks_clipped(np.tile(x[:500], 100))
    assert looks_clipped(np.clip(x.real, -3, 3) + 1j * np.clip(x.imag, -3, 3))


@pytest.mark.parametrize("cycles", [0, 0.003])
def test_alignment_finds_delay_gain_and_carrier_offset(cycles):
    f = np.fft.fftfreq(20000)
    spectrum = np.fft.fft(noise(20000)) * (np.abs(f) < 0.1)
    late = (
        np.fft.ifft(spectrum * np.exp(-2j * np.pi * f * 123.4))
        * 0.3j
        * np.exp(2j * np.pi * cycles * np.arange(20000))
    )
    aligned = align(late, np.fft.ifft(spectrum))
    assert (aligned.delay_samples, abs(aligned.gain)) == pytest.approx((123.4, 0.3), abs=1e-3)
    assert aligned.cycles_per_sample == pytest.approx(cycles, abs=2e-9)
    assert aligned.nmse_db < -70
    with pytest.raises(ReceiveError, match="wrong signal"):
        align(late, noise(20000, seed=1))
