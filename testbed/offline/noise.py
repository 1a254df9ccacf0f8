"""ACLR with the receiver's own noise taken out, as it was measured with RF off on the same range."""

from dataclasses import dataclass

from waveforms.arrays import Complex, Real
from waveforms.metrics import db
from waveforms.receiver.measurement import Measurement
from waveforms.receiver.plain import PlainMeasurement
from waveforms.spectrum import segment_for, welch

DEPTH_DB = 10.0  # further under the noise, the difference of two powers is mostly their scatter
_SHARES = {"main": 0, "lower": -1, "upper": 1}
_FIGURES = {"aclr_lower_db": -1, "aclr_upper_db": 1, "alternate_lower_db": -2, "alternate_upper_db": 2}


@dataclass(frozen=True, eq=False)
class NoiseCorrection:
    figures: dict[str, float | None]  # by their names in a point
    shares: dict[str, Real]  # the measurement's, with the channels' powers corrected
    warnings: tuple[str, ...]


def correct_for_noise(
    measurement: Measurement | PlainMeasurement, noise: Complex, rate_hz: float
) -> NoiseCorrection:
    """Each channel's power P becomes max(P − N, N/10). ``noise`` is scaled as the capture was."""
    channels = measurement.channels
    silence = welch(noise, rate_hz, segment_for(rate_hz, channels.bandwidth_hz))
    parts, held = {}, set()
    for channel in range(-2, 3):
        if channel and measurement.aclr_db(channel) is None:
            continue
        seen = channels.power_parts(measurement.spectrum, channel)
        noise_power = float(channels.power_parts(silence, channel).sum()) / measurement.averaged
        least = noise_power * 10 ** (-DEPTH_DB / 10)
        if seen.sum() - noise_power < least:
            held.add(channel)
        # Scaled about their mean, the parts would hide the scatter that the noise gave them.
        parts[channel] = seen + (max(seen.sum() - noise_power, least) - seen.sum()) / len(seen)
    figures = {
        name: db(parts[0].sum()) - db(parts[channel].sum()) if channel in parts else None
        for name, channel in _FIGURES.items()
    }
    shares = {name: parts[channel] for name, channel in _SHARES.items() if channel in parts}
    warning = (
        f"the corrected ACLR stops at {DEPTH_DB:g} dB under the receiver's noise; the true one may be higher"
    )
    return NoiseCorrection(figures, measurement.shares | shares, (warning,) if held & {-1, 1} else ())
