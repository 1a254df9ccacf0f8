"""A source and a receiver with a known waveform between them, on the stand-in or on real pyuhd."""

import numpy as np

from drivers.context import Context
from drivers.usrp.receiver import UsrpReceiver
from drivers.usrp.source import UsrpSource

CARRIER_HZ = 2.4e9


def waveform(count=3000):
    """Noise-like, a tenth of the rate wide, at unit power."""
    spectrum = np.zeros(count, complex)
    bins = np.arange(-count // 20, count // 20)
    spectrum[bins] = np.exp(2j * np.pi * np.random.default_rng(1).random(len(bins)))
    samples = np.fft.ifft(spectrum)
    return samples / np.sqrt(np.mean(np.abs(samples) ** 2))


def power_dbm(samples):
    return 10 * np.log10(np.mean(np.abs(samples) ** 2) + 1e-30)


def error_db(samples, period):
    """What is left of a capture after one whole delay and one gain. A gap or a shift anywhere shows."""
    match = np.fft.ifft(np.fft.fft(samples[: len(period)]) * np.conj(np.fft.fft(period)))
    expected = np.resize(np.roll(period, np.argmax(np.abs(match))), len(samples))
    expected = expected * np.vdot(expected, samples) / np.vdot(expected, expected)
    return power_dbm(samples - expected) - power_dbm(expected)


class Rig:
    def __init__(self, source_settings, receiver_settings, uhd=None):
        self.context = Context(uhd=uhd)
        self.source = UsrpSource(source_settings, self.context, "source")
        self.receiver = UsrpReceiver(receiver_settings, self.context, "receiver")

    def prepare(self, rate_hz, level_dbm, peak_dbm, period=None):
        self.period = waveform() if period is None else period
        self.source.load(self.period, rate_hz, CARRIER_HZ)
        self.source.set_level(level_dbm)
        self.receiver.tune(CARRIER_HZ, rate_hz)
        self.receiver.set_range(peak_dbm)
        return self

    def said(self):
        """The transcript since the last look."""
        return "\n".join(self.context.transcript.take())

    def close(self):
        try:
            self.source.close()
        finally:
            self.receiver.close()
