"""Whether the captures will hold what the plan asks about. This is found out with RF off.

A plan whose figures would be wrong is refused. One that can give only part of its answer is warned of.
"""

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from drivers.roles import UnsupportedError
from testbed.config.masks import mask_of
from testbed.config.plan import Plan
from testbed.live.control import Controller
from testbed.live.safety import Chain, Drive
from testbed.offline.as_played import played_aclr_db, played_margin
from testbed.offline.point import UNCALIBRATED_MASK
from testbed.playing import Playable, PlayedFrame
from waveforms.resample import USABLE_FRACTION
from waveforms.schemes.base import MAX_OVERSAMPLING
from waveforms.spectrum import Channels, segment_for

Warn = Callable[[str], None]
Serve = Callable[[float, int, float], None]  # rate, samples and capture time; raises ValueError
_LOOK_SAMPLES = 4096
_WIDEST_DBM = 100.0  # more than any receiver holds
_ROOM = 1.01  # for a carrier offset
_LEAST_BINS = 16  # in a channel. With fewer, the window's own leakage would be read as ACLR
_RATES_TRIED = 8


def _mhz(hz: float) -> str:
    return f"{hz / 1e6:.4g} MHz"


def channels_of(plan: Plan, playable: Playable) -> Channels:
    if isinstance(playable, PlayedFrame):
        return plan.analysis.channels(playable.frame.format.numerology)
    return Channels(playable.bandwidth_hz, plan.analysis.spacing * playable.bandwidth_hz)


def require_sound_bands(plan: Plan, name: str, playable: Playable) -> None:
    channels, segment = channels_of(plan, playable), plan.analysis.segment
    if channels.spacing_hz - channels.bandwidth_hz / 2 < playable.bandwidth_hz / 2 * (1 - 1e-9):
        raise ValueError(
            f"refused: the adjacent channels would lie on the signal itself, which is {_mhz(playable.bandwidth_hz)} "
            f"wide; leave analysis.bandwidth_hz out, or set it to {playable.bandwidth_hz:g}"
        )
    least = _LEAST_BINS * playable.sample_rate_hz / channels.bandwidth_hz
    if segment and segment < least:
        raise ValueError(
            f"refused: analysis.segment = {segment} is too coarse to give the ACLR of {name}; leave it out, or set "
            f"it to {segment_for(playable.sample_rate_hz, channels.bandwidth_hz)}"
        )


class Coverage:
    def __init__(self, plan: Plan, control: Controller, serve: Serve, warn: Warn) -> None:
        self._plan, self._control, self._serve, self._warn = plan, control, serve, warn
        self._usable_hz: dict[float, float] = {}
        self._full_scale_dbm = math.inf

    def usable_hz(self, rate_hz: float) -> float:
        """The width that the receiver gives at this rate. Only a capture tells, for every kind of receiver."""
        if rate_hz not in self._usable_hz:
            carriers_hz, widths_hz = self._plan.sweep.frequencies_hz, [USABLE_FRACTION * rate_hz]
            receiver, world = self._control.receiver, self._control.rig.world
            for frequency_hz in sorted({min(carriers_hz), max(carriers_hz)}):
                self._control.alive()
                receiver.tune(frequency_hz, rate_hz)
                self._full_scale_dbm = min(self._full_scale_dbm, receiver.set_range(_WIDEST_DBM))
                with world.aside("coverage") if world else contextlib.nullcontext():
                    capture = receiver.capture(_LOOK_SAMPLES / rate_hz)
                widths_hz += [capture.usable_bandwidth_hz, USABLE_FRACTION * capture.sample_rate_hz]
            self._usable_hz[rate_hz] = min(widths_hz)
        return self._usable_hz[rate_hz]

    def _oversampling_for(self, playable: PlayedFrame, width_hz: float) -> int | None:
        """The least that this bench can serve, and that gives this width."""
        numerology, averages = playable.frame.format.numerology, self._plan.capture.averages
        step_hz = numerology.sample_rate_hz / numerology.oversampling
        least = max(math.ceil(width_hz / USABLE_FRACTION / step_hz), numerology.oversampling + 1)
        for oversampling in range(least, min(least + _RATES_TRIED, MAX_OVERSAMPLING + 1)):
            rate_hz = replace(numerology, oversampling=oversampling).sample_rate_hz
            samples = len(playable.samples) // numerology.oversampling * oversampling
            with contextlib.suppress(ValueError):
                self._serve(rate_hz, samples, playable.capture_s(averages))
                if self.usable_hz(rate_hz) >= width_hz:
                    return oversampling
        return None

    def _cure(self, playable: Playable, width_hz: float, *, follows_signal: bool = True) -> str:
        """``follows_signal`` if a narrower signal would need a narrower capture."""
        wider = f"use a receiver with {_mhz(_ROOM * width_hz)} of bandwidth"
        if not isinstance(playable, PlayedFrame):
            return f"{wider}, or a narrower file"
        if oversampling := self._oversampling_for(playable, _ROOM * width_hz):
            return f"set waveform.oversampling = {oversampling}"
        # At the same rate, which is known to be served, and so with the same width of capture.
        numerology = playable.frame.format.numerology
        slower = _ROOM * width_hz / self.usable_hz(playable.sample_rate_hz)
        oversampling = math.ceil(slower * numerology.oversampling)
        if oversampling > MAX_OVERSAMPLING or not follows_signal:
            return wider
        symbol_s = numerology.symbol_duration_s * oversampling / numerology.oversampling
        return (
            f"{wider}, or narrow the signal: waveform.oversampling = {oversampling} with "
            f"waveform.symbol_duration_s = {symbol_s:.9g}"
        )

    def check_width(self, name: str, playable: Playable) -> None:
        plan, usable_hz = self._plan, self.usable_hz(playable.sample_rate_hz)
        channels, is_frame = channels_of(plan, playable), isinstance(playable, PlayedFrame)
        what = "the frame" if is_frame else f"the waveform {name}"
        for_aclr_hz = 2 * (abs(channels.centre_hz) + channels.spacing_hz) + channels.bandwidth_hz
        has = f"at {playable.sample_rate_hz / 1e6:g} MS/s the receiver's usable band is {_mhz(usable_hz)}"
        if usable_hz < (signal_hz := playable.bandwidth_hz) * (1 - 1e-9):
            needed_hz = signal_hz if plan.limits.aclr_db is None else for_aclr_hz
            raise UnsupportedError(
                f"refused: {what} is {_mhz(signal_hz)} wide, but {has}, so power and EVM would be wrong; "
                + self._cure(playable, needed_hz)
            )
        # A file that is short of sample rate has been warned of when its rate was chosen.
        told = not is_frame and USABLE_FRACTION * playable.sample_rate_hz < for_aclr_hz
        if plan.limits.aclr_db is not None and usable_hz < for_aclr_hz * (1 - 1e-9) and not told:
            cure = self._cure(playable, for_aclr_hz, follows_signal=plan.analysis.bandwidth_hz is None)
            self._warn(
                f"the ACLR limit will not be judged: the adjacent channels of {what} span {_mhz(for_aclr_hz)}, but "
                f"{has}; {cure}. Or drop the limit: limits.aclr_db = false"
            )

    def check_mask(self, name: str, playable: Playable) -> None:
        mask, usable_hz = mask_of(self._plan.limits.mask), self.usable_hz(playable.sample_rate_hz)
        if mask is None or 2 * mask.reach_hz <= usable_hz * (1 + 1e-9):
            return
        seen = any(span.binds and len(span.offsets_hz(usable_hz / 2)) for span in mask.ranges)
        what = "the frame" if isinstance(playable, PlayedFrame) else f"the waveform {name}"
        self._warn(
            f"the mask will {'be judged only where seen' if seen else 'not be judged'}: it reaches "
            f"±{_mhz(mask.reach_hz)}, but the capture of {what} only ±{_mhz(usable_hz / 2)}; "
            + self._cure(playable, 2 * mask.reach_hz, follows_signal=False)
        )

    def check_range(self, drives: Sequence[Drive]) -> None:
        """Whether the declared amplifier would overrange the receiver. This follows ``check_width``."""
        chain = self._control.chain
        ratings, attenuator = chain.bench.amplifier, chain.bench.attenuator
        over_db = max(
            min(drive.input_dbm + drive.crest_db + ratings.gain_db, ratings.saturation_dbm)
            + chain.output_gain_db(drive.frequency_hz)
            for drive in drives
        )
        over_db -= self._full_scale_dbm + (attenuator.top_db if attenuator else 0.0)
        if over_db > 0.05:
            loss_db = math.ceil(chain.bench.paths.output.loss_db + over_db + 1)
            self._warn(
                f"the plan's peaks may be {over_db:.1f} dB over the receiver's widest range, and overranged points "
                f"have no metrics; add attenuation before the receiver, to make paths.output.loss_db = {loss_db}"
            )


def warn_of_own_leakage(plan: Plan, playables: Mapping[str, Playable], warn: Warn) -> None:
    """Of waveforms that miss the ACLR limit before any amplifier."""
    if (limit_db := plan.limits.aclr_db) is None:
        return
    missing = {}
    for name, playable in playables.items():
        aclr_db = played_aclr_db(playable, channels_of(plan, playable))
        if aclr_db is not None and aclr_db < limit_db:
            missing[name] = aclr_db
    if missing:
        found = ", ".join(f"{name} has {aclr_db:.1f} dB" for name, aclr_db in missing.items())
        warn(
            f"as played, before any amplifier, {found} of ACLR, so no level is likely to meet limits.aclr_db = "
            f"{limit_db:g}; taper or filter the waveform, or set it to {math.floor(min(missing.values()) - 1)} or less"
        )


def warn_of_mask(
    plan: Plan, playables: Mapping[str, Playable], chain: Chain, drives: Sequence[Drive], warn: Warn
) -> None:
    """Of limits in dBm without a calibration, and of waveforms that miss the mask as played, or are too short."""
    if (mask := mask_of(plan.limits.mask)) is None:
        return
    if any(span.unit == "dbm" for span in mask.ranges) and not (
        chain.calibration and chain.calibration.has_sensor
    ):
        warn(UNCALIBRATED_MASK)
    lowest_dbm = min(plan.sweep.levels_dbm or [drive.input_dbm for drive in drives]) + (
        chain.bench.amplifier.gain_db if plan.sweep.swept == "input" else 0.0
    )
    missing = []
    for name, playable in playables.items():
        margin = played_margin(playable, mask, lowest_dbm)
        if margin.margin_db is None and any("too short" in note for note in margin.notes):
            warn(
                f"the mask will not be judged ({margin.notes[0]}); raise payload.blocks, or play a longer file"
            )
        elif margin.margin_db is not None and margin.margin_db < 0:
            missing.append(f"{name} by {-margin.margin_db:.1f} dB at {_mhz(margin.offset_hz or 0.0)}")
    if missing:
        warn(
            f"as played, before any amplifier, the mask is missed: {', '.join(missing)}; taper or filter the waveform"
        )
