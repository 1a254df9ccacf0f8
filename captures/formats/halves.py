"""I in one file and Q in another, named as I_FILE,Q_FILE."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from captures.formats import labels, raw
from captures.recording import Recording


def split(path: Path) -> tuple[Path, Path] | None:
    """The two files that a name with a comma stands for, unless it is itself the name of a file."""
    text = str(path)
    commas = [index for index, mark in enumerate(text) if mark == ","]
    for index in commas:
        first, second = Path(text[:index]), Path(text[index + 1 :].lstrip()).expanduser()
        if _is_file(first) and second.name and not _is_file(path):
            return first, _second(first, second)
    return None


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:  # Two long names together may be too long for one.
        return False


def _second(first: Path, second: Path) -> Path:
    """As typed, or else beside the first: a plan puts its own folder before the first name only."""
    places = [second]
    if first.parent.parts[len(first.parent.parts) - len(second.parent.parts) :] == second.parent.parts:
        places.append(first.with_name(second.name))
    found = [place for place in places if place.is_file()]
    if len(found) == 2 and not found[0].samefile(found[1]):
        raise ValueError(f"Q could be {found[0].resolve()} or {found[1].resolve()}. Give its full path.")
    return found[0] if found else second


def join(paths: tuple[Path, Path], i: Recording, q: Recording) -> Recording:
    if paths[0].samefile(paths[1]):
        raise ValueError(
            "I and Q are the same file. For two of its columns give it once, with --channel A,B."
        )
    for path, half in zip(paths, (i, q), strict=True):
        if np.iscomplexobj(half.samples):
            raise ValueError(f"{path.name} holds I,Q already. Each of I_FILE,Q_FILE must hold real values.")
    if len(i.samples) != len(q.samples):
        raise ValueError(f"I has {len(i.samples)} samples and Q has {len(q.samples)}. They must be as many.")
    rates_hz = [half.sample_rate_hz for half in (i, q) if half.sample_rate_hz]
    if rates_hz and not math.isclose(rates_hz[0], rates_hz[-1], rel_tol=1e-5):
        raise ValueError(f"I has a rate of {rates_hz[0]:.10g} Hz, and Q of {rates_hz[1]:.10g} Hz.")
    notes = tuple(dict.fromkeys((*i.notes, *q.notes)))
    if labels.iq_pairs([path.stem for path in paths]) == [(1, 0)]:
        notes += (f"{paths[0].name} was taken as I, though its name says Q",)
    return replace(
        i,
        samples=raw.to_samples(np.stack([i.samples, q.samples], axis=1)),
        sample_rate_hz=rates_hz[0] if rates_hz else None,
        overrange=i.overrange or q.overrange,
        notes=notes,
    )
