"""A waveform's own peak, levels and leakage, before any amplifier."""

import math
from weakref import WeakKeyDictionary

from calibration.characterisation import Levels
from testbed.playing import Playable
from waveforms.masks import Margin, Mask
from waveforms.metrics import papr_db
from waveforms.receiver.measurement import PARTS
from waveforms.resample import USABLE_FRACTION
from waveforms.spectrum import SEGMENT, Channels, segment_for, welch

# Every point of a waveform asks the same.
_known: WeakKeyDictionary[Playable, dict[Channels, float | None]] = WeakKeyDictionary()
_paprs_db: WeakKeyDictionary[Playable, float] = WeakKeyDictionary()
_levels: WeakKeyDictionary[Playable, Levels] = WeakKeyDictionary()


def played_levels(playable: Playable) -> Levels:
    if playable not in _levels:
        _levels[playable] = Levels.of(playable.samples)
    return _levels[playable]


def played_papr_db(playable: Playable) -> float:
    if playable not in _paprs_db:
        _paprs_db[playable] = papr_db(playable.samples)
    return _paprs_db[playable]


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


def played_margin(playable: Playable, mask: Mask, output_dbm: float, usable_hz: float = math.inf) -> Margin:
    """Behind an amplifier that does not distort."""
    samples, rate_hz = playable.samples * 10 ** (output_dbm / 20), playable.sample_rate_hz
    parts = max(min(PARTS, len(samples) // SEGMENT), 1)
    spectrum = mask.resolved(welch(samples, rate_hz, periodic=True, parts=parts), samples, periodic=True)
    return mask.judge(spectrum, min(usable_hz, USABLE_FRACTION * rate_hz))
