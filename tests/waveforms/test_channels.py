import numpy as np
import pytest

from waveforms.channels import Channel, doubly_dispersive_channel, rayleigh_channel


def test_rayleigh_taps_are_equally_strong_and_sum_to_unit_power():
    rng = np.random.default_rng(1)
    gains = np.array([rayleigh_channel(rng, 2e-6).gains for _ in range(3000)])
    assert np.allclose(gains.T @ gains.conj() / len(gains), np.eye(6) / 6, atol=0.012)


def test_response_is_the_dft_of_the_taps():
    channel = rayleigh_channel(np.random.default_rng(1), 2e-6)
    assert np.allclose(channel.response(np.arange(64) / 128e-6), np.fft.fft(channel.gains, 64))


def test_doubly_dispersive_gains_keep_the_papers_ratios_at_unit_power():
    gains = np.array(doubly_dispersive_channel().gains)
    assert np.allclose(20 * np.log10(gains / gains[0]), [0, -4, -5, -8])
    assert np.sum(gains**2) == pytest.approx(1)


@pytest.mark.parametrize(
    "paths", [((), (), ()), ((1,), (0, 1), (0,)), ((1,), (-1,), (0,)), ((np.nan,), (0,), (0,))]
)
def test_impossible_channels_are_refused(paths):
    with pytest.raises(ValueError, match="channel"):
        Channel(*paths)
