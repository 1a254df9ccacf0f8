"""Picking one of a file's channels, columns, variables or segments, as --channel asks."""

import re
from collections.abc import Sequence

_MOST_LISTED = 12


class SeveralSignalsError(ValueError):
    """A file holds several signals, and none was chosen. Each of `channels` would do for --channel."""

    def __init__(self, message: str, channels: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.channels = tuple(channels)


def pick(names: Sequence[str], channel: str | None, kind: str) -> tuple[int, tuple[str, ...]]:
    """The position of the chosen name, and a note if the first of several was taken unasked."""
    if channel is None:
        note = f"first of {len(names)} {kind}s ({listed(names)}); --channel picks another"
        return 0, (note,) if len(names) > 1 else ()
    wanted = channel.strip()
    if wanted in names:
        return names.index(wanted), ()
    folded = [name.casefold() for name in names]
    if wanted.casefold() in folded:
        return folded.index(wanted.casefold()), ()
    # In a file of CH2 and CH3, "2" means CH2.
    labels: Sequence[str] = [re.sub(r"^(?:channel|ch|c)[ _]?(\d+)$", r"\1", name) for name in folded]
    if labels == folded:
        labels = numbers(len(names))
    if wanted in labels:
        return labels.index(wanted), ()
    raise ValueError(f"it has no {kind} {wanted!r}. Give --channel one of: {listed(names)}.")


def pick_number(count: int, channel: str | None, kind: str = "channel") -> tuple[int, tuple[str, ...]]:
    """`pick`, among things without names."""
    return pick(numbers(count), channel, kind)


def numbers(count: int) -> tuple[str, ...]:
    return tuple(str(number) for number in range(1, count + 1))


def listed(names: Sequence[str]) -> str:
    return ", ".join(name[:40] for name in names[:_MOST_LISTED]) + (", …" if names[_MOST_LISTED:] else "")
