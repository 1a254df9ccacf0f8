"""How high the next burst may go, from what has been seen and not from what was declared."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from drivers.roles import InstrumentError
from testbed.live.checks import is_calibrated
from testbed.live.safety import ATTENUATOR_MARGIN_DB, Chain, Downstream, Drive, downstream
from testbed.live.seen import Seen

MAX_STEP_DB = 6.0
MISTAKE_DB = 24.0  # a mistake of 20 dB in the bench file, on top of an uncalibrated bench's own errors
_LINEAR_DB = 10.0  # peaks this far under saturation show the small-signal gain
_LEAST_STEP_DB = 0.25
_SCATTER_DB = 0.15  # of a measured gain
_RINGING_DB = 0.5  # by which a receiver's filter can raise a flattened peak
_ECHO_DB = 3.0  # and by which one echo can
_SATURATED_DB = 3.0  # peaks that are compressed this far lie within a few tenths of a decibel of saturation


@dataclass(frozen=True)
class Ceiling:
    input_dbm: float
    reason: str = ""  # why it cannot be passed; empty for one that a probe lifts


def first_probe_dbm(chain: Chain, drive: Drive) -> float:
    """A level that harms nothing even if the bench file is far wrong."""
    ratings = chain.bench.amplifier
    output_dbm = min(each.output_dbm for each in downstream(chain, drive.frequency_hz)) - MISTAKE_DB
    if chain.bench.attenuator:  # it is set for the expected level, and not to its most
        damage_dbm = chain.bench.receiver.damage_dbm - chain.output_gain_db(drive.frequency_hz)
        output_dbm = min(output_dbm, damage_dbm + chain.least_attenuation_db(drive) - MISTAKE_DB)
    output_dbm = min(output_dbm, ratings.saturation_dbm - _LINEAR_DB)
    return min(
        chain.highest_input_dbm(drive) - MISTAKE_DB,
        output_dbm - ratings.gain_db - drive.crest_db,
        drive.input_dbm,
    )


def _gain_excess_db(chain: Chain, history: Sequence[Seen]) -> float:
    """The highest gain seen, over the declared. The sensor is believed before the receiver."""
    both = [
        s.sensor_dbm - s.measured_dbm
        for s in history
        if s.sensor_dbm is not None and s.measured_dbm is not None
    ]
    gains_db = [s.sensor_dbm - s.input_dbm for s in history if s.sensor_dbm is not None]
    gains_db += [
        s.measured_dbm + (both[0] if both else 0.0) - s.input_dbm
        for s in history
        if s.sensor_dbm is None and s.measured_dbm is not None
    ]
    return max(gains_db, default=-math.inf) - chain.bench.amplifier.gain_db


def _receivers_share_db(chain: Chain, history: Sequence[Seen]) -> float:
    """With no sensor, a receiver that reads high shows in a saturation level that is as much too high."""
    fading = any(seen.fading for seen in history)
    if any(seen.sensor_dbm is not None for seen in history) or (is_calibrated(chain) and not fading):
        return 0.0
    peak_dbm = max((seen.peak_dbm for seen in history if seen.measured_dbm is not None), default=-math.inf)
    return max(peak_dbm - chain.bench.amplifier.saturation_dbm - (_ECHO_DB if fading else _RINGING_DB), 0.0)


def input_excess_db(chain: Chain, history: Sequence[Seen]) -> float:
    """By how much the amplifier's input may be stronger than the bench file implies."""
    excess_db = _gain_excess_db(chain, history) - _receivers_share_db(chain, history)
    return excess_db + _SCATTER_DB if excess_db > _SCATTER_DB else 0.0


def _peak_dbm(seen: Seen, by_sensor: bool) -> float | None:
    if not by_sensor:
        return None if seen.measured_dbm is None else seen.likely_peak_dbm
    if seen.sensor_dbm is None:
        return None
    if seen.measured_dbm is None or seen.fading:
        return seen.sensor_dbm + seen.crest_db
    return seen.sensor_dbm + min(seen.likely_peak_dbm - seen.measured_dbm, seen.crest_db)


def _downstream_ceiling(chain: Chain, drive: Drive, history: Sequence[Seen], part: Downstream) -> Ceiling:
    """A peak rises by no more than the drive does."""
    ratings = chain.bench.amplifier
    peaks = [(s.input_peak_dbm, dbm) for s in history if (dbm := _peak_dbm(s, part.by_sensor)) is not None]
    if not peaks:
        return Ceiling(math.inf)
    gain_db = max(output_dbm - input_dbm for input_dbm, output_dbm in peaks)
    top_input_dbm, top_dbm = max(peaks)
    as_declared = ratings.saturation_dbm + max(gain_db - ratings.gain_db, 0.0) < part.output_dbm + 0.5
    if as_declared and any(seen.overranged for seen in history):
        return Ceiling(math.inf)  # there are no peaks to go by, and nothing speaks against the bench file
    if top_input_dbm + gain_db - top_dbm > _SATURATED_DB and top_dbm < part.output_dbm:
        return Ceiling(math.inf)
    room_db = part.output_dbm - top_dbm
    return Ceiling(
        top_input_dbm + room_db - drive.crest_db,
        f"the peak on the {part.name} is {room_db:.1f} dB under {part.key}, and more drive could pass it. Likely "
        "causes: a pad after the amplifier is smaller than declared, or amplifier.saturation_dbm is too low. "
        "Add attenuation",
    )


def _ceilings(
    chain: Chain, drive: Drive, history: Sequence[Seen], visit: Sequence[Seen]
) -> Iterator[Ceiling]:
    witnessed = [seen for seen in visit if not seen.overranged or seen.sensor_dbm is not None]
    if not witnessed:
        reach_dbm = max(seen.input_dbm for seen in visit)
    else:
        mean_dbm, peak_dbm = max(s.input_dbm for s in witnessed), max(s.input_peak_dbm for s in witnessed)
        reach_dbm = min(mean_dbm, peak_dbm - drive.crest_db) + MAX_STEP_DB
    yield Ceiling(
        reach_dbm,
        "the receiver is overranged, so the output cannot be seen; add attenuation before it"
        if visit[-1] not in witnessed
        else "",
    )
    if excess_db := input_excess_db(chain, history):
        over_db = drive.input_dbm - (highest_dbm := chain.highest_input_dbm(drive) - excess_db)
        ratings = chain.bench.amplifier
        yield Ceiling(
            highest_dbm,
            f"the gain is {_gain_excess_db(chain, history):.1f} dB over amplifier.gain_db = {ratings.gain_db:g}. "
            f"If that comes from before the amplifier, this level would pass its max_input_dbm by {over_db:.1f} dB. "
            "Likely causes: paths.input has less loss than declared, or the source is stronger. Calibrate; or if the "
            "amplifier has that gain, declare it",
        )
    for part in downstream(chain, drive.frequency_hz):
        yield _downstream_ceiling(chain, drive, history, part)


def next_probe_dbm(
    chain: Chain, drive: Drive, history: Sequence[Seen], visit: Sequence[Seen]
) -> float | None:
    """None once ``drive`` itself may be played. ``visit`` is the end of ``history``, since the last retune."""
    if not visit:
        return first_probe_dbm(chain, drive)
    ceiling = min(_ceilings(chain, drive, history, visit), key=lambda each: each.input_dbm)
    if drive.input_dbm <= ceiling.input_dbm + 1e-6:
        return None
    # A probe tells something new only if its mean or its peak is higher than any before.
    reached_dbm = min(max(s.input_dbm for s in visit), max(s.input_peak_dbm for s in visit) - drive.crest_db)
    if ceiling.input_dbm < reached_dbm + _LEAST_STEP_DB:
        raise InstrumentError(f"stopped before {drive.input_dbm:.1f} dBm of input: {ceiling.reason}")
    steps = math.ceil((drive.input_dbm - reached_dbm) / MAX_STEP_DB)
    return min(reached_dbm + (drive.input_dbm - reached_dbm) / steps, ceiling.input_dbm)


def attenuation_db(chain: Chain, drive: Drive, history: Sequence[Seen]) -> float:
    """The step attenuator's setting that keeps its margin, when the output is stronger than declared."""
    ratings = chain.bench.amplifier
    clear = [seen for seen in history if seen.found and seen.receiver_dbm > seen.noise_dbm + 20]
    excesses_db = [seen.receiver_dbm - seen.input_dbm - ratings.gain_db for seen in clear]
    excesses_db += [seen.peak_dbm - ratings.saturation_dbm for seen in clear]
    if not chain.bench.attenuator or (excess_db := max(excesses_db, default=0.0)) < 2 * _RINGING_DB:
        return 0.0
    peak_dbm = ratings.saturation_dbm + excess_db + chain.output_gain_db(drive.frequency_hz)
    return min(
        peak_dbm - chain.bench.receiver.damage_dbm + ATTENUATOR_MARGIN_DB, chain.bench.attenuator.top_db
    )
