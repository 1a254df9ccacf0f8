"""Learn one point's predistortion on the bench, round by round. Every burst is played by the caller."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from calibration.learning import Learner, Observation
from calibration.predistortion import Predistorter, limit_papr
from calibration.sizes import ladder
from testbed.config.predistortion import Predistortion
from testbed.live.safety import Signal
from testbed.live.scores import PROGRESS_DB, Score
from testbed.offline.before_after import one_period
from testbed.offline.point import Details, at_connector
from testbed.playing import Playable
from testbed.records import Burst, PointRecord
from waveforms.arrays import Complex
from waveforms.masks import Mask
from waveforms.metrics import db, papr_db
from waveforms.spectrum import Channels, welch

_STEP = 0.8
_PATIENCE = 3  # rounds without progress
_REGROWTH_DB = 0.3  # of a limited peak, between the samples
_NOISE_SEGMENT = 128
_CREST_TRIES = 6
_MOST_GROWTH = 1.6  # of the last level's correction

Draft = Predistorter | Complex  # a polynomial, or the corrected waveform itself
Play = Callable[[Signal, float], tuple[Burst, Details | None]]  # at a mean input power
Follow = Callable[[float, float], float]  # the next round's input, from this one's input and output


@dataclass(frozen=True, eq=False)
class Round:
    number: int
    draft: Draft
    input_dbm: float
    output_dbm: float
    score: Score


class Lineariser:
    """``scored`` is the plan's waveform, and ``training`` another payload of it. No signal passes ``crest_db``."""

    def __init__(
        self,
        options: Predistortion,
        scored: Playable,
        training: Playable,
        crest_db: float,
        mask: Mask | None = None,
    ) -> None:
        self._mask = mask
        self._options, self._scored, self._crest_db = options, scored, crest_db
        self.playable = scored if options.direct else training
        self._papr_db = max(papr_db(scored.samples) + options.max_expansion_db - _REGROWTH_DB, 0.1)
        width = scored.bandwidth_hz / scored.sample_rate_hz
        self._sizes = ladder(width) if options.sizes_itself else [options.orders.terms(generalised=True)]
        self.scores: list[Score] = []
        self.started_from: int | None = None

    def _within_crest(self, draft: Draft, playable: Playable) -> tuple[Draft, Signal] | None:
        """Limited until its peaks between the samples too are within what the plan was checked for."""
        samples = draft.unlimited(playable.samples) if isinstance(draft, Predistorter) else draft
        limit_db = self._papr_db
        for _ in range(_CREST_TRIES if np.isfinite(samples).all() else 0):
            try:
                signal = Signal.of(playable, limit_papr(samples, limit_db))
            except ValueError:
                break
            if (over_db := signal.crest_db - self._crest_db) <= 0:
                return (
                    replace(draft, max_papr_db=limit_db)
                    if isinstance(draft, Predistorter)
                    else signal.samples
                ), signal
            limit_db = min(limit_db, papr_db(signal.samples)) - over_db - 0.05
        return None

    def _plain(self) -> tuple[Draft, Signal] | None:
        if self._options.direct:
            return self._scored.samples, Signal.of(self._scored)
        return self._within_crest(
            Predistorter.untrained(self._sizes[0], self.playable.samples, self._papr_db), self.playable
        )

    def _warm(self, learner: Learner, earlier: PointRecord, input_dbm: float, cold: Draft) -> Draft:
        gain = 10 ** ((input_dbm - earlier.burst.input_dbm) / 20)
        if earlier.predistorter:
            warm = learner.at_level(earlier.predistorter, gain)
            assert isinstance(cold, Predistorter)
            return warm.with_terms(cold.terms) if len(cold.terms) > len(warm.terms) else warm
        # Distortion is mostly of the third order, so its correction grows as the power does.
        assert earlier.played is not None
        wanted = self._scored.samples
        return wanted + min(gain**2, _MOST_GROWTH) * (earlier.played - wanted)

    def _learner(self, details: Details) -> Learner:
        measurement, rate_hz = details.measurement, self.playable.sample_rate_hz
        own = measurement.channels
        channels = Channels(own.bandwidth_hz / rate_hz, own.spacing_hz / rate_hz, own.centre_hz / rate_hz)
        return Learner(self.playable.samples, channels, measurement.usable_bandwidth_hz / rate_hz)

    def _noise_power(self, burst: Burst, details: Details) -> float:
        """That the waveform's rate would hold, at the density that the receiver has with RF off."""
        if burst.noise is None:
            return 0.0
        spectrum = welch(at_connector(burst.noise, burst), burst.sample_rate_hz, _NOISE_SEGMENT)
        seen = np.abs(spectrum.frequencies_hz) <= details.measurement.usable_bandwidth_hz / 2
        return (
            float(np.median(spectrum.density[seen]))
            * self.playable.sample_rate_hz
            / details.measurement.averaged
        )

    def _next(self, learner: Learner, seen: Observation, draft: Draft, step: float) -> Draft:
        if isinstance(draft, Predistorter):
            return learner.refit(seen, draft, step, self._sizes)
        return learner.correct(seen, step)

    def learn(
        self, play: Play, input_dbm: float, follow: Follow, earlier: PointRecord | None
    ) -> Round | None:
        """The best round of those in which no figure is worse than in the plain round 0."""
        learner: Learner | None = None
        base: tuple[Round, Observation] | None = None  # the best so far, from which each step is taken
        kept: Round | None = None
        last, step, stalled, trial = self._options.iterations + (earlier is not None), _STEP, 0, self._plain()
        for number in range(last + 1):
            if trial is None:
                break
            burst, details = play(trial[1], input_dbm)
            if details is None or (output := one_period(details, self.playable)) is None:
                break
            learner = learner or self._learner(details)
            warm = number == 1 and earlier is not None
            since = base[1] if base and not warm else None
            seen = learner.observe(trial[1].samples, output, self._noise_power(burst, details), since)
            score = Score.of(details, self.playable, self._mask)
            if not score.sees_both_sides:
                score = replace(score, predicted_aclr_db=learner.aclr_db(seen))
            now = Round(number, trial[0], input_dbm, db(details.measurement.power), score)
            self.scores.append(now.score)
            gain_db = score.total_gain_db(base[0].score) if base else math.inf
            # With peaks in saturation, where learning ends depends on where it began; so there it begins afresh.
            if not warm or (gain_db > 0 and learner.is_settled(seen)):
                if score.beats(self.scores[0]) and (not kept or score.total_gain_db(kept.score) > 0):
                    kept = now
                stalled = 0 if gain_db > PROGRESS_DB else stalled + 1
                base, step = ((now, seen), step) if gain_db > 0 else (base, step / 2)
            assert base
            if number == last or stalled == _PATIENCE:
                break
            draft = self._next(learner, base[1], base[0].draft, step)
            if number == 0 and earlier:
                draft, self.started_from = self._warm(learner, earlier, input_dbm, draft), earlier.index
            trial, input_dbm = (
                self._within_crest(draft, self.playable),
                follow(base[0].input_dbm, base[0].output_dbm),
            )
        return kept

    def apply(self, kept: Round) -> tuple[Predistorter | None, Signal] | None:
        """What to play in place of the plan's waveform, and the polynomial that makes it."""
        if not isinstance(kept.draft, Predistorter):
            return None, Signal.of(self._scored, kept.draft)
        if (found := self._within_crest(kept.draft, self._scored)) is None:
            return None
        predistorter, signal = found
        assert isinstance(predistorter, Predistorter)
        return predistorter, signal
