"""What the results say of a point's predistortion."""

from testbed.config.predistortion import Predistortion
from testbed.records import PointRecord

NOTHING_BETTER = "the predistorter found nothing to improve"
_PLAIN = "so the plain signal was played"
NOTHING_KEPT = f"{NOTHING_BETTER} without making EVM, ACLR or a mask's margin worse, {_PLAIN}"
DID_NOT_HOLD = f"what the predistorter gained while learning did not hold when it was scored, {_PLAIN}"
NOT_LEARNED = f"the predistorter's bursts could not be measured, or kept within max_expansion_db, {_PLAIN}"
UNSEEN = (
    "predistortion was learned without seeing both adjacent channels: emissions outside the capture are only "
    "predicted, and may have risen; check them with a wider receiver"
)
SELF_SCORED = (
    "this file is the same played backwards, so the predistorter is scored on the very waveform that it learned, "
    "and may do less for another"
)
BOUND = "direct predistortion is scored on the very waveform that it learned, so it is a bound, not a design"


def label_suffix(options: Predistortion) -> str:
    """What follows a scheme's name wherever it is predistorted."""
    return " + direct DPD (bound)" if options.direct else " + DPD"


def method_of(record: PointRecord) -> str | None:
    """What was played: "polynomial", "direct", or "none" in place of them. None for a point that asked for neither."""
    if record.learning:
        return record.learning.method if record.learning.kept else "none"
    if record.predistorter:  # version 1
        return "polynomial" if record.predistorter.rounds else "none"
    return "none" if record.setting.predistorted else None


def warnings_of(record: PointRecord) -> tuple[str, ...]:
    if not record.learning:
        return (NOTHING_BETTER,) if method_of(record) == "none" else ()
    notes = *(record.learning.warning or "").splitlines(), BOUND if method_of(record) == "direct" else None
    return tuple(note for note in notes if note)
