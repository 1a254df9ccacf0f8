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
from testbed.offline.before_after import one_period
from testbed.offline.point import Details, at_connector
from testbed.playing import Playable
from testbed.records import Burst, PointRecord
from waveforms.arrays import Complex
from waveforms.metrics import db, papr_db
from waveforms.spectrum import Channels, welch

_STEP = 0.8
_PROGRESS_DB = 0.2  # of EVM and ACLR together; less is no reason to keep a round, nor to go on
_SCATTER_DB = 0.5  # between two captures of a short frame in noise
_PATIENCE = 3  # rounds without progress
_REGROWTH_DB = 0.3  # of a limited peak, between the samples
_NOISE_SEGMENT = 128
_CREST_TRIES = 6
_MOST_GROWTH = 1.6  # of the last level's correction

Draft = Predistorter | Complex  # a polynomial, or the corrected waveform itself
Play = Callable[[Signal, float], tuple[Burst, Details | None]]  # at a mean input power
Follow = Callable[[float, float], float]  # the next round's input, from this one's input and output


@dataclass(frozen=True)
class Score:
    evm_db: float
    sides_db: tuple[float, ...]  # the ACLRs that the capture holds

    @classmethod
    def of(cls, details: Details) -> "Score":
        sides_db = map(details.measurement.aclr_db, (-1, 1))
        return cls(details.measurement.evm_db, tuple(side for side in sides_db if side is not None))

    @property
    def aclr_db(self) -> float | None:
        return min(self.sides_db, default=None)

    def gains_db(self, other: "Score") -> dict[str, float]:
        gains_db = {"EVM": other.evm_db - self.evm_db}
        if self.aclr_db is not None and other.aclr_db is not None:
            gains_db["ACLR"] = self.aclr_db - other.aclr_db
        return gains_db

    def total_gain_db(self, other: "Score") -> float:
        return sum(self.gains_db(other).values())

    def beats(self, plain: "Score") -> bool:
        return min(self.gains_db(plain).values()) >= 0 and self.total_gain_db(plain) > _PROGRESS_DB

    def doubt(self, plain: "Score") -> str | None:
        """A warning, if another capture of the plain signal might come out better."""
        sides_db = [ours - theirs for ours, theirs in zip(self.sides_db, plain.sides_db, strict=False)]
        gains_db = {
            "EVM": plain.evm_db - self.evm_db,
            "ACLR on one side or both": min(sides_db, default=math.inf),
        }
        slight = [name for name, gain_db in gains_db.items() if gain_db < _SCATTER_DB]
        return (
            f"predistortion gains under {_SCATTER_DB:g} dB in {' and in '.join(slight)}" if slight else None
        )


@dataclass(frozen=True, eq=False)
class Round:
    number: int
    draft: Draft
    input_dbm: float
    output_dbm: float
    score: Score


class Lineariser:
    """``scored`` is the plan's waveform, and ``training`` another payload of it. No signal passes ``crest_db``."""

    def __init__(self, options: Predistortion, scored: Playable, training: Playable, crest_db: float) -> None:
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

    def _warm(self, learner: Learner, earlier: PointRecord, input_dbm: float) -> Draft:
        gain = 10 ** ((input_dbm - earlier.burst.input_dbm) / 20)
        if earlier.predistorter:
            return learner.at_level(earlier.predistorter, gain)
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
        """The best round of those in which neither EVM nor ACLR is worse than in the plain round 0."""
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
            now = Round(number, trial[0], input_dbm, db(details.measurement.power), Score.of(details))
            self.scores.append(now.score)
            if now.score.beats(self.scores[0]) and (not kept or now.score.total_gain_db(kept.score) > 0):
                kept = now
            gain_db = now.score.total_gain_db(base[0].score) if base else math.inf
            stalled = 0 if gain_db > _PROGRESS_DB else stalled + 1
            if number == last or stalled == _PATIENCE:
                break
            learner = learner or self._learner(details)
            seen = learner.observe(
                trial[1].samples, output, self._noise_power(burst, details), base[1] if base else None
            )
            if base is None or gain_db > 0:
                base = now, seen
            elif number > 1 or earlier is None:
                step /= 2
            if number == 0 and earlier:
                draft, self.started_from = self._warm(learner, earlier, input_dbm), earlier.index
            else:
                draft = self._next(learner, base[1], base[0].draft, step)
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
