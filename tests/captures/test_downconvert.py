import tracemalloc

import numpy as np
import pytest

from captures.downconvert import FILTER_SPAN, downconvert, widest_rate_hz


def tone(frequency_hz, count, phase=0.0):
    """Sampled at 1 Hz."""
    return np.cos(2 * np.pi * frequency_hz * np.arange(count) + phase)


def test_amplitude_and_phase_hold_across_chunks():
    offset_hz = 0.0031
    samples, rate_hz = downconvert(0.5 * tone(0.2437 + offset_hz, 300_000, 1.0), 1, 0.2437, 0.048)
    times_s = (np.arange(len(samples)) + FILTER_SPAN / 2) / rate_hz
    assert (rate_hz, len(samples)) == (1 / 20, 15_000 - FILTER_SPAN + 1)
    assert np.abs(samples - 0.5 * np.exp(1j * (2 * np.pi * offset_hz * times_s + 1))).max() < 5e-5


@pytest.mark.parametrize(("factor", "carrier_hz"), [(2, 0.25), (3, 0.3), (10, 0.05), (10, 0.45), (57, 0.11)])
def test_the_band_is_flat_and_free_of_images_and_aliases(factor, carrier_hz):
    def gain_db(frequency_hz):
        samples, _ = downconvert(tone(frequency_hz, 300 * factor, 0.3), 1, carrier_hz, 1 / factor)
        return 20 * np.log10(np.abs(samples) + 1e-12), samples

    for offset in np.linspace(-0.4, 0.4, 17):
        level_db, samples = gain_db(carrier_hz + offset / factor)
        still = samples * np.exp(-2j * np.pi * offset * np.arange(len(samples)))
        assert np.abs(level_db).max() < 0.01
        assert np.abs(still - still.mean()).max() < 1e-4
    for offset in [*np.arange(0.6, 1, 0.013), *np.arange(1, factor / 2, 0.37)]:
        for frequency_hz in carrier_hz + np.array([-offset, offset]) / factor:
            if 0.1 / factor < frequency_hz < 0.5 - 0.1 / factor:
                assert gain_db(frequency_hz)[0].max() < -80


@pytest.mark.parametrize(("dtype", "zero"), [("i1", 0), (">i2", 0), (">u2", 32768), ("f4", 0)])
def test_any_dtype_keeps_its_units(dtype, zero):
    samples, _ = downconvert(np.rint(100 * tone(0.2137, 5000) + zero).astype(dtype), 1, 0.2137, 0.02)
    assert samples == pytest.approx(100, abs=0.4)


def test_working_memory_does_not_grow_with_the_record():
    def peak_bytes(count):
        record = np.ones(count, np.int8)
        tracemalloc.start()
        downconvert(record, 1, 0.2, 0.001)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    assert peak_bytes(30_000_000) < 1.1 * peak_bytes(3_000_000)


@pytest.mark.parametrize("carrier_hz", [0.01, 0.1, 1 / 6, 0.25, 0.43])
def test_the_widest_rate_fits_and_the_next_does_not(carrier_hz):
    rate_hz = widest_rate_hz(1, carrier_hz)
    assert downconvert(np.zeros(5000), 1, carrier_hz, rate_hz)[1] == rate_hz
    with pytest.raises(ValueError, match="does not fit"):
        downconvert(np.zeros(5000), 1, carrier_hz, rate_hz * 1.01)


@pytest.mark.parametrize(
    ("record", "carrier_hz", "rate_hz", "cause"),
    [
        (np.zeros(999), 0.6, 0.1, "half the record's sample rate"),
        (np.zeros(99), 0.2, 0.1, "too short"),
        (np.zeros(999, complex), 0.2, 0.1, "real samples"),
        (np.full(999, np.nan), 0.2, 0.1, "not finite"),
        (np.zeros(999), 0.2, 0, "positive"),
        (np.zeros(999), 0.2, 1e-9, "limit"),
    ],
)
def test_refusals(record, carrier_hz, rate_hz, cause):
    with pytest.raises(ValueError, match=cause):
        downconvert(record, 1, carrier_hz, rate_hz)
