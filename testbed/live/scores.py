"""How one capture is judged against another while predistortion is learned."""

from dataclasses import dataclass, field

import numpy as np

from testbed.offline.jackknife import difference_error
from testbed.offline.point import Details, mask_spectrum
from testbed.playing import Playable
from waveforms.arrays import Real
from waveforms.masks import Mask

PROGRESS_DB = 0.2  # of all the figures together; less is no reason to keep a round, nor to go on
_LEAST_SCATTER_DB = 0.5  # between two captures of a short frame in noise
_STANDARD_ERRORS = 3.0
_LEAST_PARTS = 4
_MASK_SPARE_DB = 3.0  # any margin over this may be spent on EVM and ACLR
_FALL_DB = 1.0  # of the mask's margin or an alternate channel, is worth a warning
_RATIOS = {"EVM": ("symbols", "error"), "lower ACLR": ("main", "lower"), "upper ACLR": ("main", "upper")}


def _replicates_db(above: Real, below: Real) -> Real:
    """A ratio of sums: of all the frame's parts first, then without each."""
    sums = [each.sum() - np.append(0, each if len(each) >= _LEAST_PARTS else []) for each in (above, below)]
    return np.asarray(10 * np.log10(np.maximum(sums[0], 1e-300) / np.maximum(sums[1], 1e-300)))


@dataclass(frozen=True, eq=False)
class Score:
    evm_db: float
    sides_db: tuple[float, ...]  # the ACLRs that the capture holds
    alternates_db: tuple[float, ...] = ()
    mask_db: float | None = None
    predicted_aclr_db: float | None = None  # where the capture lacks a side
    replicates_db: dict[str, Real] = field(default_factory=dict)  # of the figures it holds; higher is better

    @classmethod
    def of(cls, details: Details, playable: Playable, mask: Mask | None) -> "Score":
        measurement, mask_db = details.measurement, None
        lower, upper, *alternates = map(measurement.aclr_db, (-1, 1, -2, 2))
        if mask:
            spectrum = mask_spectrum(mask, measurement, playable)
            mask_db = mask.judge(spectrum, measurement.usable_bandwidth_hz).margin_db
        replicates_db = {
            name: _replicates_db(*(measurement.shares[share] for share in ratio))
            for (name, ratio), figure in zip(_RATIOS.items(), (measurement.evm_db, lower, upper), strict=True)
            if figure is not None
        }
        return cls(
            measurement.evm_db,
            tuple(side for side in (lower, upper) if side is not None),
            tuple(side for side in alternates if side is not None),
            mask_db,
            replicates_db=replicates_db,
        )

    @property
    def aclr_db(self) -> float | None:
        return min(self.sides_db, default=None)

    @property
    def sees_both_sides(self) -> bool:
        return len(self.sides_db) == 2

    def _gains_db(self, other: "Score") -> list[float]:
        pairs = [
            (other.evm_db, self.evm_db),
            (self.aclr_db, other.aclr_db),
            (self.predicted_aclr_db, other.predicted_aclr_db),
        ]
        if self.mask_db is not None and other.mask_db is not None:
            pairs.append((min(self.mask_db, _MASK_SPARE_DB), min(other.mask_db, _MASK_SPARE_DB)))
        return [one - two for one, two in pairs if one is not None and two is not None]

    def total_gain_db(self, other: "Score") -> float:
        return sum(self._gains_db(other))

    def beats(self, plain: "Score") -> bool:
        return min(self._gains_db(plain)) >= 0 and self.total_gain_db(plain) > PROGRESS_DB

    def doubts(self, plain: "Score") -> list[str]:
        """Warnings: where another capture of the plain signal might come out better, and where this one did."""
        slight, notes = [], []
        for name, ours in self.replicates_db.items():
            theirs = plain.replicates_db.get(name, ours)
            scatter_db = max(_STANDARD_ERRORS * (difference_error(ours, theirs) or 0.0), _LEAST_SCATTER_DB)
            if ours[0] - theirs[0] < scatter_db:
                slight.append(f"{scatter_db:.1f} dB in {name}")
        if slight:
            notes.append(f"predistortion gains under {' and '.join(slight)}, which scatter could reverse")
        if self.alternates_db and len(self.alternates_db) == len(plain.alternates_db):
            fall_db = np.subtract(plain.alternates_db, self.alternates_db).max()
            if fall_db > _FALL_DB:
                notes.append(f"predistortion raises the leakage in an alternate channel by {fall_db:.1f} dB")
        if self.mask_db is not None and plain.mask_db is not None and plain.mask_db - self.mask_db > _FALL_DB:
            notes.append(
                f"predistortion lowers the mask's margin from {plain.mask_db:.1f} to {self.mask_db:.1f} dB"
            )
        return notes
