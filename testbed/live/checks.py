"""Whether what a burst showed is the amplifier and the bench that the file declares."""

from collections.abc import Sequence

from testbed.live.safety import Chain, downstream
from testbed.live.seen import Seen

CALIBRATED_DB, UNCALIBRATED_DB = 3.0, 6.0  # how far a level may be from the declared one
UNSCALED_DB = 12.0  # for a radio whose dBm are the bench file's guess; calibration refuses more than this
OSCILLATION_UNDER_DB = 10.0  # with RF off, an output this near to saturation is one
_FADING_UP_DB, _FADING_DOWN_DB = 6.0, 12.0  # six Rayleigh paths pass these once in 100,000 draws
_FALL_DB = 4.0  # more than warming takes from a sound amplifier's output
_EXPANSION_DB = 10.0  # by which the gain of an amplifier biased near class C may rise with its drive
_UNDER_DB = 12.0  # of gain, when a wrong output path could be hiding a saturated amplifier
_UNDER_CONFIRMED_DB = 19.0  # when the sensor confirms the output
_CLEAR_DB = 12.0  # over the noise, a signal cannot be missed


def is_calibrated(chain: Chain) -> bool:
    return chain.calibration is not None and chain.trusted


def _has_sensor(chain: Chain) -> bool:
    return bool(chain.bench.power_meter and chain.meter_path)


def unchecked(chain: Chain) -> list[str]:
    """The checks that this bench does not allow."""
    bench, notes = chain.bench, []
    knows_power = is_calibrated(chain) and chain.calibration and chain.calibration.has_sensor
    unscaled = not (bench.receiver.KNOWS_ITS_LEVEL or knows_power)
    if _has_sensor(chain):
        if unscaled:
            notes.append(
                f"the receiver's level is uncalibrated, so it cannot be checked to better than {UNSCALED_DB:g} dB"
            )
    elif unscaled:
        what = "output power" if is_calibrated(chain) else "gain and output power"
        notes.append(
            f"{what} cannot be checked to better than {UNSCALED_DB:g} dB, since the receiver's level is "
            "uncalibrated and no power sensor is on the output (paths.meter)"
        )
    else:
        notes.append(
            "no power sensor is on the output (paths.meter), so the receiver cannot be checked against one"
        )
    if not bench.drain:
        notes.append("drain current and gate cannot be checked, since the bench file has no [drain]")
    elif not bench.gate:
        notes.append("the gate cannot be checked, since the bench file has no [gate]")
    return notes


class Checks:
    """For one burst, given the earlier ones at its carrier and bias."""

    def __init__(self, chain: Chain, frequency_hz: float, seen: Seen, earlier: Sequence[Seen]) -> None:
        self._frequency_hz = frequency_hz
        self._chain, self._ratings, self._seen, self._earlier = chain, chain.bench.amplifier, seen, earlier
        self._fading = any(each.fading for each in (seen, *earlier))
        calibrated = is_calibrated(chain)
        self._level_db = CALIBRATED_DB if calibrated else UNCALIBRATED_DB
        guess_db = UNCALIBRATED_DB if chain.bench.receiver.KNOWS_ITS_LEVEL else UNSCALED_DB
        # A calibration without a sensor puts the gain right, and leaves the power a guess.
        self._receiver_gain_db = self._level_db if calibrated else guess_db
        knows_power = calibrated and chain.calibration is not None and chain.calibration.has_sensor
        self._receiver_power_db = self._level_db if knows_power else guess_db

    def problems(self, *, may_look_again: bool) -> list[str]:
        """``may_look_again`` if a finer range is still to be tried, on which a faint signal might show."""
        if problem := self._not_our_signal() or self._no_signal(may_look_again):
            return [problem]
        found = (
            self._too_much_gain(),
            self._past_saturation(),
            self._sensor_disagrees(),
            self._collapsed() or self._too_little_gain(),
        )
        problems = [problem for problem in found if problem]
        return problems or ([problem] if (problem := self._would_not_survive_saturation()) else [])

    def _not_our_signal(self) -> str | None:
        seen, saturation_dbm = self._seen, self._ratings.saturation_dbm
        # Noise that was always there is the receiver's own.
        risen = any(seen.noise_dbm > each.noise_dbm + 2 * _CLEAR_DB for each in self._earlier)
        strong = seen.receiver_dbm > seen.noise_dbm + _CLEAR_DB or (
            risen and seen.total_dbm > saturation_dbm - 10
        )
        expected_dbm = seen.input_dbm + self._ratings.gain_db
        # A weaker line may be a source's LO leakage, and a weaker spur the receiver's own.
        if seen.stray_dbm > saturation_dbm - 15 or (
            strong and not seen.found and seen.total_dbm > expected_dbm - 20
        ):
            return (
                f"the output, {'over ' if seen.overranged else ''}{seen.total_dbm:.1f} dBm, is not our signal. "
                "Likely causes: the amplifier oscillates, the source plays something else, or I and Q are swapped"
            )
        return None

    def _no_signal(self, may_look_again: bool) -> str | None:
        seen = self._seen
        if seen.found or seen.overranged:
            return None
        expected_dbm = min(seen.input_dbm + self._ratings.gain_db, self._ratings.saturation_dbm)
        was_there = any(each.found and each.input_dbm <= seen.input_dbm - 0.5 for each in self._earlier)
        too_faint = expected_dbm < seen.noise_dbm + _CLEAR_DB and not was_there
        plain_to_see = seen.sensor_dbm is not None and seen.sensor_dbm > seen.total_dbm + _CLEAR_DB
        may_yet_show = may_look_again and not any(each.found for each in self._earlier)
        if (too_faint or may_yet_show) and not plain_to_see:
            return None
        sensor = "" if seen.sensor_dbm is None else f", though the sensor reads {seen.sensor_dbm:.1f} dBm"
        return (
            f"the receiver finds no signal: {seen.total_dbm:.1f} dBm of noise where {expected_dbm:.1f} dBm was "
            f"expected{sensor}. Likely causes: a cable is off, or the amplifier is unpowered or has failed"
        )

    def _sensor_disagrees(self) -> str | None:
        seen = self._seen
        if seen.sensor_floor_dbm is None:
            return None
        sensor_dbm = seen.sensor_floor_dbm if seen.sensor_dbm is None else seen.sensor_dbm
        receiver_dbm = seen.receiver_dbm if seen.found else seen.total_dbm
        up_db, down_db = (_FADING_UP_DB, _FADING_DOWN_DB) if self._fading else (0.0, 0.0)
        over = seen.found and receiver_dbm > sensor_dbm + self._receiver_power_db + up_db
        under = receiver_dbm < sensor_dbm - self._receiver_power_db - down_db
        # An unknown scale is at least a steady one.
        for first in self._earlier[:3] if self._receiver_power_db == UNSCALED_DB and not self._fading else ():
            if first.sensor_dbm is not None and first.measured_dbm is not None:
                under = (
                    under
                    or receiver_dbm - sensor_dbm < first.measured_dbm - first.sensor_dbm - UNCALIBRATED_DB
                )
        if not (over or (under and seen.sensor_dbm is not None and not seen.overranged)):
            return None
        reads = f"under {sensor_dbm:.1f}" if seen.sensor_dbm is None else f"{sensor_dbm:.1f}"
        return (
            f"the power sensor puts the output at {reads} dBm, and the receiver at {receiver_dbm:.1f} dBm. Likely "
            "causes: paths.output or paths.meter is not as declared, a cable is loose, or the amplifier "
            "oscillates outside the receiver's band"
        )

    def _too_much_gain(self) -> str | None:
        seen, ratings = self._seen, self._ratings
        allowed_db = ratings.gain_tolerance_db or self._level_db
        output_dbm = seen.sensor_dbm
        if output_dbm is None:
            if not seen.found:
                return None
            output_dbm = seen.receiver_dbm
            allowed_db += self._receiver_gain_db - self._level_db + (_FADING_UP_DB if self._fading else 0.0)
        if (gain_db := output_dbm - seen.input_dbm) <= ratings.gain_db + allowed_db:
            return None
        least = "at least " if seen.sensor_dbm is None and seen.overranged else ""
        return (
            f"the gain is {least}{gain_db:.1f} dB, more than {allowed_db:g} dB over amplifier.gain_db = "
            f"{ratings.gain_db:g} (amplifier.gain_tolerance_db). Likely causes: a declared pad is not fitted, a "
            "driver amplifier is not declared, or the source is stronger than declared"
        )

    def _past_saturation(self) -> str | None:
        seen, saturation_dbm = self._seen, self._ratings.saturation_dbm
        clear = seen.receiver_dbm > seen.noise_dbm + 2 * _CLEAR_DB  # or the noise would make the peaks
        levels = []  # what, how much, and the allowance
        if seen.sensor_dbm is not None:
            levels.append(("mean", seen.sensor_dbm, self._level_db))
        if seen.sensor_dbm is not None and seen.measured_dbm is not None and clear and not self._fading:
            levels.append(("peak", seen.sensor_dbm + seen.peak_dbm - seen.measured_dbm, self._level_db))
        elif seen.found and self._fading:
            levels.append(("mean", seen.receiver_dbm, self._receiver_power_db + _FADING_UP_DB))
        elif seen.found and clear:
            # Clipped I and Q meet in a corner, 3 dB over either rail.
            levels.append(("peak", seen.peak_dbm - (3 if seen.overranged else 0), self._receiver_power_db))
        for what, level_dbm, allowed_db in levels:
            if level_dbm > saturation_dbm + allowed_db:
                return (
                    f"the output's {what} is {level_dbm:.1f} dBm, over amplifier.saturation_dbm = {saturation_dbm:g}. "
                    'Likely causes: that rating is too low or is in watts (write "10 W"), or a pad after the '
                    "amplifier is not fitted"
                )
        return None

    def _would_not_survive_saturation(self) -> str | None:
        """The plan's own check once more, with a path's loss as measured. What both witnesses see is not the path's."""
        seen, ratings = self._seen, self._ratings
        if seen.measured_dbm is None or self._fading or seen.receiver_dbm < seen.noise_dbm + _CLEAR_DB:
            return None
        expected_dbm = seen.input_dbm + ratings.gain_db
        for part in downstream(self._chain, self._frequency_hz):
            own = seen.sensor_dbm if part.by_sensor else seen.measured_dbm
            other = seen.measured_dbm if part.by_sensor else seen.sensor_dbm
            excess_db = (
                0.0 if own is None else own - max(expected_dbm, expected_dbm if other is None else other)
            )
            if excess_db > 0.5 and (over_db := ratings.saturation_dbm + excess_db - part.output_dbm) > 0.5:
                return (
                    f"the {part.name} gets {excess_db:.1f} dB more than the bench file implies, so a saturated "
                    f"amplifier would pass {part.key} by {over_db:.1f} dB. Likely causes: a pad before it is smaller "
                    "than declared, or amplifier.gain_db is too low. Add attenuation"
                )
        return None

    def _has_fallen(self, then: list[tuple[Seen, float]], now_dbm: float, allowed_db: float) -> bool:
        """Whether the output is under the least that compression, or a gain that rises with drive, could give."""
        for earlier, then_dbm in then:
            less_drive_db = max(earlier.input_dbm - self._seen.input_dbm, 0.0)
            more_crest_db = max(self._seen.crest_db - earlier.crest_db, 0.0)
            if (
                now_dbm
                < then_dbm - less_drive_db - min(less_drive_db, _EXPANSION_DB) - more_crest_db - allowed_db
            ):
                return True
        return False

    def _collapsed(self) -> str | None:
        seen, fading_db = self._seen, _FADING_DOWN_DB if self._fading else 0.0
        by_sensor = [(each, each.sensor_dbm) for each in self._earlier if each.sensor_dbm is not None]
        by_receiver = [(each, each.measured_dbm) for each in self._earlier if each.measured_dbm is not None]
        sensor_dbm = seen.sensor_floor_dbm if seen.sensor_dbm is None else seen.sensor_dbm
        if by_sensor and seen.sensor_dbm is not None:
            by_receiver = []  # the sensor decides, which no fading can mislead
        for then, now_dbm, more_db in (
            (by_receiver, seen.measured_dbm, fading_db),
            (by_sensor, sensor_dbm, 0.0),
        ):
            if now_dbm is not None and self._has_fallen(then, now_dbm, _FALL_DB + more_db):
                best_db = max(then_dbm - each.input_dbm for each, then_dbm in then)
                return (
                    f"the gain has collapsed from {best_db:.1f} to {now_dbm - seen.input_dbm:.1f} dB. Likely causes: "
                    "the amplifier has failed or shut itself down, or a cable has come loose"
                )
        return None

    def highest_gain_db(self) -> float | None:
        bursts = (self._seen, *self._earlier)
        return max((s.output_dbm - s.input_dbm for s in bursts if s.output_dbm is not None), default=None)

    def _too_little_gain(self) -> str | None:
        ratings, seen = self._ratings, self._seen
        if (gain_db := self.highest_gain_db()) is None:
            return None
        under_db = _UNDER_CONFIRMED_DB if seen.sensor_dbm is not None or seen.confirmed else _UNDER_DB
        if not (self._chain.bench.source.KNOWS_ITS_LEVEL or is_calibrated(self._chain)):
            under_db += UNCALIBRATED_DB  # its output is declared at its worst
        least_db = ratings.gain_db - under_db if ratings.min_gain_db is None else ratings.min_gain_db
        if gain_db >= least_db - (_FADING_DOWN_DB if self._fading and seen.sensor_dbm is None else 0.0):
            return None
        return (
            f"the gain is {gain_db:.1f} dB, far under amplifier.gain_db = {ratings.gain_db:g}. Likely causes: a "
            "path has more loss than declared, or the amplifier is unpowered or has failed. If so little gain "
            "is right, set amplifier.min_gain_db under it"
        )


def oscillates(silence_dbm: float, floor_dbm: float, chain: Chain) -> str | None:
    """Given the output with RF off, and what the receiver's noise floor alone would make of it."""
    if silence_dbm <= max(chain.bench.amplifier.saturation_dbm - OSCILLATION_UNDER_DB, floor_dbm + 6):
        return None
    return f"with RF off the output is {silence_dbm:.1f} dBm. Likely cause: the amplifier oscillates"
