"""What a self-test comes to: failures, times, and the bench-file settings that they call for."""

import contextlib
import math
import statistics
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from importlib import metadata
from itertools import pairwise
from typing import Any

from drivers.settings import InstrumentSettings
from drivers.survey import Failure
from testbed.live.bias import REFRESH_S
from testbed.live.selftest.transcript import Scrubber, transcript_text
from testbed.live.selftest.trial import Timing, Trial, said

_MARGIN = 3  # of a timeout, over the longest wait that was seen


@dataclass(frozen=True)
class Tested:
    instrument: str
    identity: str | None  # None if it could not be opened
    messages: int
    median_reply_s: float | None
    slowest_reply_s: float | None
    delay_s: float | None  # of a supply, from switching on to the reading that shows it


@dataclass(frozen=True)
class Suggestion:
    key: str
    value: str  # as TOML
    reason: str


@dataclass(frozen=True)
class SelfTest:
    """Addresses and serial numbers are removed from all of it."""

    mode: str
    instruments: list[Tested]
    failures: list[Failure]
    timings: list[Timing]
    suggestions: list[Suggestion]
    notes: list[str]
    left_off: bool  # RF and the supplies' outputs are all confirmed off
    transcript: str = ""

    def values(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if key != "transcript"}


def _reply_times_s(lines: list[str], name: str) -> list[float]:
    """Without operations, which have a timeout of their own."""
    own = [(float(parts[0]), parts[2]) for line in lines if (parts := line.split(maxsplit=2))[1] == name]
    return [
        round(end_s - start_s, 3)
        for (start_s, asked), (end_s, answer) in pairwise(own)
        if asked.startswith(">") and answer.startswith("<") and "*OPC" not in asked and asked != "> *ESR?"
    ]


def _identity(instrument: Any) -> str | None:
    with contextlib.suppress(Exception):
        return str(instrument.identity())
    return None


def _suggest(trial: Trial, tested: Tested, keys: InstrumentSettings) -> Iterator[Suggestion]:
    name = tested.instrument
    problems = " ".join(each.problem for each in trial.survey.failures if each.instrument == name)
    if (slowest_s := tested.slowest_reply_s or 0) * _MARGIN > keys.timeout_s:
        value = min(math.ceil(slowest_s * _MARGIN), 600)
        yield Suggestion(f"{name}.timeout_s", str(value), f"a reply took {slowest_s:.2g} s")
    longest_s = max((each.duration_s for each in trial.timings if each.instrument == name), default=0)
    if not problems and longest_s * _MARGIN > getattr(keys, "busy_timeout_s", math.inf):
        value = min(math.ceil(longest_s * _MARGIN), 3600)
        yield Suggestion(f"{name}.busy_timeout_s", str(value), f"a step took {longest_s:.2g} s")
    if "any_identity" in problems:
        yield Suggestion(f"{name}.any_identity", "true", "only if its manual has the driver's commands")
    if keys.driver == "korad" and "timed out" in problems:
        if tested.identity is None and not getattr(keys, "terminator", ""):
            yield Suggestion(f"{name}.terminator", '"\\n"', "newer firmware is silent without it")
        elif getattr(keys, "pause_s", 1) < 0.55:
            yield Suggestion(f"{name}.pause_s", "0.55", "slow firmware drops a command that comes too soon")
    if name == "drain" and (delay_s := tested.delay_s or 0) > REFRESH_S:
        yield Suggestion("bias.settle_s", f"{delay_s:.2g}", "the drain's meter took this long to follow")


def _lacking(trial: Trial) -> Iterator[str]:
    for name, instrument in trial.instruments.items():
        if lacking := getattr(getattr(instrument, "scpi", None), "notes", {}).get("lacking"):
            yield f"{name}: it lacks {', '.join(sorted(lacking))}, which the driver does without"


def summarise(
    trial: Trial, settings: Mapping[str, InstrumentSettings], mode: str, left_off: bool = True
) -> SelfTest:
    trial.collect()
    lines = list(said(trial.lines))
    identities = {name: _identity(trial.instruments.get(name)) for name in settings}
    # Also those of instruments that were refused for them.
    replies = [text[2:] for (_, asked), (_, text) in pairwise(lines) if asked == "> *IDN?"]
    scrub = Scrubber(settings, [*filter(None, identities.values()), *replies])
    tested = []
    for name, identity in identities.items():
        times_s = _reply_times_s(trial.lines, name)
        tested.append(
            Tested(
                instrument=name,
                identity=identity and scrub(identity),
                messages=sum(who == name and text.startswith("> ") for who, text in lines),
                median_reply_s=statistics.median(times_s) if times_s else None,
                slowest_reply_s=max(times_s, default=None),
                delay_s=round(trial.delays_s[name], 3) if name in trial.delays_s else None,
            )
        )
    result = SelfTest(
        mode=mode,
        instruments=tested,
        failures=[
            Failure(f.instrument, scrub(f.command), scrub.message(f.problem)) for f in trial.survey.failures
        ],
        timings=[replace(each, duration_s=round(each.duration_s, 3)) for each in trial.timings],
        suggestions=[found for each in tested for found in _suggest(trial, each, settings[each.instrument])],
        notes=[scrub(note) for note in (*trial.notes, *_lacking(trial))],
        left_off=left_off,
    )
    return replace(
        result, transcript=transcript_text(_report(result), settings, trial.values, trial.lines, scrub)
    )


def _report(result: SelfTest) -> Iterator[str]:
    versions = []
    for package in ("frfdm-testbed", "pyvisa", "pyvisa-py", "pyserial"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions.append(f"{package} {metadata.version(package)}")
    yield f"bench: {result.mode}; {', '.join(versions)}"
    yield from (f"{each.instrument}: {each.identity or 'not opened'}" for each in result.instruments)
    yield from (f"failed: {each.instrument}: {each.command}: {each.problem}" for each in result.failures)
    yield from (f"note: {note}" for note in result.notes)
