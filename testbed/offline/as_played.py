"""A waveform's own leakage, before any amplifier."""

from weakref import WeakKeyDictionary

from testbed.playing import Playable
from waveforms.resample import USABLE_FRACTION
from waveforms.spectrum import Channels, segment_for, welch

# Every point of a waveform asks the same.
_known: WeakKeyDictionary[Playable, dict[Channels, float | None]] = WeakKeyDictionary()


def played_aclr_db(playable: Playable, channels: Channels) -> float | None:
    """Of the worse side. None if the waveform's rate holds neither."""
    known, rate_hz = _known.setdefault(playable, {}), playable.sample_rate_hz
    if channels not in known:
        spectrum = welch(
            playable.samples, rate_hz, segment_for(rate_hz, channels.bandwidth_hz), periodic=True
        )
        sides_db = [channels.aclr_db(spectrum, side, USABLE_FRACTION * rate_hz) for side in (-1, 1)]
        known[channels] = min((db for db in sides_db if db is not None), default=None)
    return known[channels]
