"""Files from instruments and other people's programs, against values from other readers."""

import json

import numpy as np
import pytest

from captures.formats import read_samples

# The listed rate of these two is 1/sampleInterval, which steps from I to Q. The .mat file's own
# sampleRate is half of it, and so is the rate at which its noise fills the stated span of 1 MHz.
ALTERNATING = ("tektronix/iq_waveform.csv", "tektronix/iq_waveform.mat")


def test_every_sample_file_gives_its_known_values(data):
    files = {n: e for n, e in json.loads((data / "expected.json").read_text()).items() if "rms" in e}
    assert len(files) >= 24
    for name, expected in files.items():
        raw = name.endswith(".dat")
        recording = read_samples(data / name, format="ci16" if raw else None)
        samples = recording.samples * (32768 if raw else 1)
        first = [complex(*value) if isinstance(value, list) else value for value in expected["first"]]
        # The readers that gave these two kinds round the samples.
        tolerance = 5e-4 if name.endswith(".wv") else 5e-5 if "analog" in name else 1e-6
        rate_hz = expected["fs"] / (2 if name in ALTERNATING else 1)
        assert len(samples) == expected["n"], name
        assert samples[:3] == pytest.approx(first, abs=tolerance * float(np.abs(samples).max())), name
        assert np.sqrt(np.mean(np.abs(samples) ** 2)) == pytest.approx(expected["rms"], rel=tolerance), name
        unstated = name.startswith(("opendpd", "openofdm"))
        assert recording.sample_rate_hz == (None if unstated else pytest.approx(rate_hz, rel=1e-7)), name
        assert not recording.overrange, name


@pytest.mark.parametrize("name", ALTERNATING)
def test_at_the_rate_we_read_the_noise_fills_the_stated_span(data, name):
    recording = read_samples(data / name)
    power = np.abs(np.fft.fft(recording.samples * np.blackman(len(recording.samples)))) ** 2
    offset_hz = np.abs(np.fft.fftfreq(len(power), 1 / recording.sample_rate_hz))
    inside, outside = (np.median(power[np.abs(offset_hz - at_hz) < 30e3]) for at_hz in (450e3, 550e3))
    assert inside > 5 * outside
    assert recording.frequency_hz == 1e6


def test_channels_segments_and_carriers(data):
    scope = data / "rigolwfm/DS1054Z-A.csv"
    assert "first of 4 channels" in read_samples(scope).notes[0]
    assert read_samples(scope, channel="ch2").samples[0] == read_samples(scope, channel=2).samples[0] == 0.96
    assert "first of 2 segments" in read_samples(data / "rs_rswaveform/dummy_mwv.wv").notes[0]
    assert read_samples(data / "rs_daiex/FromFSW_1ch_WithPreview.iq.tar").frequency_hz == 13.25e9
    for ending in ("", ".sigmf-data"):
        assert (
            read_samples(data / f"sigmf_estevez/V16-beacon-NB-IoT-uplink{ending}").frequency_hz == 832344126
        )
