"""Bench time of the mocked rigs: what reaches the emulators, and every wait, priced on a virtual clock.

The prices are assumptions, not measurements of hardware. Nothing else is priced: not the host's own work, a
preset, the sensor's zeroing or a download's size. The baseline needs a git clone that has the first release.
"""

import json
import re
import statistics
import sys
import tempfile
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from benchmarks import wire_meter
from benchmarks.earlier import RELEASE, earlier
from benchmarks.wire_meter import Event
from testbed import write_rig
from testbed.live.budget import ASSUMED

RIGS = ("vsg-analyser", "vsg-scope", "usrp")
SIX_SCHEMES = 'sweep.schemes=["ofdm", "clipping", "slm", "pts", "da-frfdm", "da-frfdm-exhaustive"]'

_UPLOAD = re.compile(r"MEM:DATA .*<(\d+) bytes>")
_SELECT = re.compile(r"ARB:WAV(:SEL)? ")
_RANGE = re.compile(r"(?:Y:RLEV|RF:ATT|CHAN\d:RANG|CH\d:SCA\w*|^set \d) ([-+.\de]+)")
_READING = re.compile(r"INIT:IMM|READ\?")


@dataclass
class BenchTime:
    seconds: Counter[str] = field(default_factory=Counter)  # by what it went on
    counts: Counter[str] = field(default_factory=Counter)  # likewise
    stage_seconds: Counter[str] = field(default_factory=Counter)  # start, bias, probes, points, end
    messages: Counter[str] = field(default_factory=Counter)  # by stage, with each point apart
    commands: Counter[str] = field(default_factory=Counter)  # likewise; a message may hold several

    @property
    def total_s(self) -> float:
        return sum(self.seconds.values())

    @property
    def point_messages(self) -> list[int]:
        """Of all instruments together, without the probes."""
        return [count for stage, count in self.messages.items() if stage.startswith("point")]

    def spend(self, stage: str, what: str, duration_s: float) -> None:
        self.seconds[what] += duration_s
        self.counts[what] += 1
        self.stage_seconds["points" if stage.startswith("point") else stage] += duration_s


def price(events: Iterable[Event]) -> BenchTime:
    time, stage, ranges = BenchTime(), "start", dict[str, float]()

    def set_range(name: str, value: str) -> None:
        if ranges.get(name) != float(value):  # sending the one in force moves nothing
            time.spend(stage, "ranges", ASSUMED.range_s)
        ranges[name] = float(value)

    for name, text in events:
        if name == "stage":
            stage = text
        elif name == "wait":
            time.spend(stage, "waits", float(text))
        elif name == "radio gain":
            set_range(name, text)
        else:
            time.spend(stage, "messages", ASSUMED.message_s)
            time.messages[stage] += 1
            time.commands[stage] += 1 + text.count(";")
            if upload := _UPLOAD.search(text):
                time.spend(
                    stage, "uploads", ASSUMED.upload_s + ASSUMED.upload_s_per_mb * int(upload[1]) / 1e6
                )
            if _SELECT.search(text):
                time.spend(stage, "selections", ASSUMED.select_s)
            if setting := _RANGE.search(text):
                set_range(name, setting[1])
            if name == "power_meter" and _READING.search(text):
                time.spend(stage, "sensor", ASSUMED.sensor_s)
    return time


def measure(rig: str, overrides: Iterable[str] = (), log: Path | None = None) -> BenchTime:
    """The rig's starting plan, with ``--set`` overrides. The run's log is kept at ``log``, if that is given."""
    with tempfile.TemporaryDirectory() as folder:
        return price(wire_meter.record(*write_rig(folder, rig), log or Path(folder, "run.h5"), overrides))


@cache
def baseline(rig: str) -> BenchTime:
    """The first release's starting plan, run by its own code. ``RuntimeError`` outside a clone that has it."""
    with earlier() as old:
        return price(json.loads(old.run(wire_meter.__file__, rig)))


def show(label: str, time: BenchTime, waveforms: int, against: BenchTime | None = None) -> None:
    messages = time.point_messages
    commands = [count for stage, count in time.commands.items() if stage.startswith("point")]
    share = f", {time.total_s / against.total_s:.3f} of the baseline" if against else ""
    print(f"{label}: {len(messages)} points in {time.total_s:.1f} s{share}")
    print(
        f"  messages a point: median {statistics.median(messages):g} (holding {statistics.median(commands):g} "
        f"commands), most {max(messages)}"
    )
    print(f"  uploads a waveform: {time.counts['uploads'] / waveforms:g}")
    print(
        "  " + ", ".join(f"{what} {s:.1f} s ({time.counts[what]})" for what, s in time.seconds.most_common())
    )
    print("  " + ", ".join(f"{stage} {s:.1f} s" for stage, s in time.stage_seconds.items()), flush=True)


def main(*rigs: str) -> None:
    print(
        f"The delays are assumptions: {ASSUMED.message_s * 1e3:g} ms a message, {ASSUMED.upload_s:g} s and "
        f"{ASSUMED.upload_s_per_mb:g} s/MB an upload, {ASSUMED.select_s:g} s a selection, {ASSUMED.range_s:g} s a "
        f"range change, {ASSUMED.sensor_s:g} s a sensor reading."
    )
    print("Targets on vsg-analyser: at most 40 messages a point, and one upload a waveform.")
    for rig in rigs or RIGS:
        try:
            show(f"{rig}, {RELEASE}'s starting plan and code", old := baseline(rig), 6)
        except (RuntimeError, FileNotFoundError) as error:
            old = None
            print(f"{rig}: NO BASELINE, so no ratio: {error}")
        show(f"{rig}, the same six schemes now", measure(rig, [SIX_SCHEMES]), 6, old)


if __name__ == "__main__":
    main(*sys.argv[1:])
