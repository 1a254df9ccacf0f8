"""A logged run, opened lazily: its set-up, its samples, and the results that follow from them."""

import contextlib
import json
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from captures.log import DamagedError, Log, is_log
from captures.recording import Recording
from testbed.config.axes import CurveKey, Setting
from testbed.config.plan import Plan, load_scheme
from testbed.config.plugins import blaming, tidy_name
from testbed.config.reading import set_key, split_override, validate
from testbed.offline.best import Best, Standings, standings
from testbed.offline.causes import ceiling_warning, uncorrected
from testbed.offline.costs import Costs, costs_of, recorded_costs
from testbed.offline.plateaus import flag_plateaus
from testbed.offline.point import Details, Point, analyse_point, examine, unmeasured
from testbed.offline.twins import flag_worse_twins
from testbed.parallel import Local, Mapper
from testbed.playing import Playable, PlayedFile, PlayedFrame
from testbed.recorded import restore_frame
from testbed.records import FileRecord, FrameRecord, PointRecord, Probe, stored_probe
from waveforms.frame import Frame
from waveforms.schemes import SCHEMES, Scheme

if TYPE_CHECKING:
    from testbed.report.notebook import Plots

_BULK = ("rf_record_v", "transcript")
_CHUNK = 12
# Unless the user says how many workers, each has to earn its start, and their captures have to fit in memory.
_POINTS_A_WORKER, _MOST_WORKERS, _MOST_BYTES_AT_ONCE = 8, 8, 100_000_000
_NEAR_LIMIT_DB, _AT_LIMIT_DB = 0.5, 0.05
# A run's warnings that name one of these were about the settings beside it, and lapse when those are changed.
_RESTING_ON: dict[str, Callable[[Plan], object]] = {
    r"\bthe mask\b": lambda plan: plan.limits.mask,
    r"limits\.aclr_db": lambda plan: (plan.limits.aclr_db, plan.analysis.spacing, plan.analysis.bandwidth_hz),
}


def frame_name(plan: Plan, waveform: str, modulation: str) -> str:
    """By position, since a scheme's name is the user's text. A file is stored once, for all modulations."""
    if waveform not in (waveforms := plan.waveforms):
        raise ValueError(f"the run played no {waveform}; its waveforms are: {'; '.join(waveforms)}")
    row = 0 if plan.is_file(waveform) else plan.sweep.modulations.index(modulation)
    return f"{row * len(waveforms) + waveforms.index(waveform):03d}"


def _not_there_yet(best: Best) -> Best:
    """A sweep that has not been measured to its end may well reach the limit."""
    if best.cause != "sweep" or best.limited_by != "sweep":
        return best
    return replace(best, note="the highest so far", advice="the run has not reached a limit so far")


class Run:
    """``overrides`` are KEY=VALUE for the plan's ``analysis`` and ``limits`` tables. The log is never changed.

    ``schemes.NAME.type=file.py:Class`` lends it the plug-in of one of its schemes.
    """

    def __init__(
        self, path: str | Path, overrides: Iterable[str] = (), *, points: list[Point] | None = None
    ) -> None:
        self._log = Log(path)
        self._overrides = tuple(overrides)
        self._playables: dict[str, Playable] = {}
        self._setup = self._log.read("setup")
        self.path = self._log.path
        self.name: str = self._log.attributes["name"]
        self.mode: str = self._log.attributes["mode"]  # hardware, mocked or simulated
        self.started: str = self._log.attributes["started"]
        tree = json.loads(self._setup["plan"])
        lent = []  # plug-ins that the user names. One that only the log names is never loaded
        for keys, value in map(split_override, self._overrides):
            if keys[0] == "schemes" and keys[2:] == ["type"] and isinstance(value, str):
                lent.append((keys[1], value))
            elif keys[0] in ("analysis", "limits"):
                set_key(tree, keys, value)
            else:
                raise ValueError(
                    f"--set {'.'.join(keys)}: after a run only analysis.* and limits.* can change"
                )
        self.plan = validate(Plan, tree, "--set" if self._overrides else self.path)
        # A live run has its points already.
        self._points = None if points is None else flag_plateaus(flag_worse_twins(points), self.plan.limits)
        own = self.plan.plug_in_schemes
        for name in {name for name, _ in lent} - set(own):
            raise ValueError(
                f"--set schemes.{name}.type: the log's plug-in schemes are: {', '.join(own) or 'none'}"
            )
        self._scheme_classes = {name: load_scheme(tidy_name(reference), Path()) for name, reference in lent}

    @cached_property
    def _sessions(self) -> list[dict[str, Any]]:
        sessions = []
        for number in self._log.numbers("sessions"):
            try:
                sessions.append(self._log.read_attributes(Log.name_of("sessions", number)))
            except DamagedError as error:
                sessions.append({"status": "unknown", "message": str(error)})
        return sessions or [{"status": "unfinished"}]

    @property
    def status(self) -> str:
        """finished, interrupted, failed, or unfinished: still running, or killed."""
        return str(self._sessions[-1]["status"])

    @property
    def setup(self) -> dict[str, Any]:
        """Bench, plan, instruments, software, calibration date and mode, as plain values."""
        parsed = {key: json.loads(self._setup[key]) for key in ("bench", "plan", "instruments", "software")}
        if "files" in self._setup:
            parsed["files"] = json.loads(self._setup["files"])
        return parsed | {"calibration": self._setup.get("calibration_date"), "mode": self.mode}

    @property
    def indices(self) -> list[int]:
        """The points that have been committed."""
        return self._log.numbers("points")

    def _playable(self, scheme: str, modulation: str) -> Playable:
        name = frame_name(self.plan, scheme, modulation)
        if name not in self._playables:
            stored, is_file = self._log.read(f"frames/{name}"), self.plan.is_file(scheme)
            try:
                record = FileRecord.from_stored(stored) if is_file else FrameRecord.from_stored(stored)
            except KeyError as error:
                raise DamagedError(f"{self.path}: frames/{name} is damaged: it has no {error}") from error
            if isinstance(record, FileRecord):
                self._playables[name] = PlayedFile.of(record, self.plan.waveform.numerology)
            else:
                with blaming(scheme_class := self._scheme_classes.get(self.plan.scheme_of(scheme))):
                    self._playables[name] = PlayedFrame(*restore_frame(record, scheme_class))
        return self._playables[name]

    def frame(self, scheme: str, modulation: str) -> Frame:
        """Of a plug-in that is not at hand, this is a stand-in with the same samples."""
        if not isinstance(playable := self._playable(scheme, modulation), PlayedFrame):
            raise ValueError(f"{scheme} is a file, not a frame; `played` gives its samples")
        return playable.frame

    @property
    def probes(self) -> list[Probe]:
        """The bursts by which the run met the bench, and the one at which a check ended it."""
        names = (Log.name_of("probes", number) for number in self._log.numbers("probes"))
        return [stored_probe(self._log.read_attributes(name)) for name in names]

    def _read_point(self, index: int) -> PointRecord:
        name = Log.name_of("points", index)
        try:
            return PointRecord.from_stored(self._log.read(name, skip=_BULK))
        except KeyError as error:
            raise DamagedError(f"{self.path}: {name} is damaged: it has no {error}") from error

    def _record(self, index: int) -> PointRecord:
        if index not in (indices := self.indices):
            held = f"points {indices[0]} to {indices[-1]}" if indices else "no points yet"
            raise ValueError(f"{self.path} has no point {index}; it holds {held}")
        return self._read_point(index)

    def _playable_of(self, record: PointRecord) -> Playable:
        return self._playable(record.setting.waveform, record.setting.modulation)

    def samples(self, index: int) -> Recording:
        """A point's raw capture: √mW at the receiver's connector, as the receiver gave it."""
        record = self._record(index)
        burst = record.burst
        return Recording(
            burst.capture, burst.sample_rate_hz, record.setting.frequency_hz, overrange=burst.overrange
        )

    def played(self, index: int) -> Recording:
        """One period of what the source played, predistortion included, at unit mean power."""
        record = self._record(index)
        playable = self._playable_of(record)
        samples = playable.samples if record.played is None else record.played
        return Recording(samples, playable.sample_rate_hz, record.setting.frequency_hz, playable.metadata())

    def details(self, index: int) -> Details:
        """A point's aligned input and output, symbols, spectrum, and AM/AM and AM/PM curves."""
        record = self._record(index)
        return examine(record.burst, self._playable_of(record), self.plan.analysis, record.played)

    def point(self, index: int) -> Point:
        """A point's results, from its raw capture. A damaged one has a ``problem`` and no metrics."""
        try:
            record = self._read_point(index)
            return analyse_point(record, self._playable_of(record), self.plan)
        except DamagedError as error:
            planned = self._planned
            setting = (
                planned[index] if index < len(planned) else Setting("", "", 0.0, False, 0.0, kind="search")
            )
            return unmeasured(index, setting, str(error))

    @cached_property
    def _planned(self) -> list[Setting]:
        return self.plan.settings()

    def _workers_worth(self) -> int:
        if self._scheme_classes:  # a user's code need not be safe in threads, or after a fork
            return 1
        count = len(self.indices)
        fitting = _MOST_BYTES_AT_ONCE * count // max(self._log.size_bytes(), 1)
        return min(count // _POINTS_A_WORKER, _MOST_WORKERS, fitting)

    def analyze(self, mapper: Mapper | None = None) -> list[Point]:
        """Every point's results, in plan order. They are worked out once, and ``mapper`` never changes them.

        By default a long log is shared among threads. With ``map``, all is done on the caller's.
        """
        if self._points is None:
            indices, mapper = self.indices, mapper or Local()
            if mapper is map:
                found = [self.point(index) for index in indices]
            elif isinstance(mapper, Local):
                found = mapper(self.point, indices, self._workers_worth())
            else:
                chunks = [indices[first : first + _CHUNK] for first in range(0, len(indices), _CHUNK)]
                tasks = [(self.path.resolve(), self._overrides, chunk) for chunk in chunks]
                found = [point for points in mapper(_analyse_chunk, tasks) for point in points]
            self._points = flag_plateaus(flag_worse_twins(found), self.plan.limits)
        return self._points

    def _capped(self, points: list[Point]) -> set[CurveKey]:
        """The curves on which the search was stopped, or a peak came within a step of the amplifier's limit."""
        limit_dbm = self.setup["bench"].get("amplifier", {}).get("max_input_dbm", math.inf)
        warnings = set(self.warnings)
        return {
            CurveKey.of(point)
            for point in points
            if ceiling_warning(point.setting) in warnings
            or (point.input_dbm is not None and point.input_dbm > self.plan.sweep.ceiling_dbm - _AT_LIMIT_DB)
            or (
                not point.problem
                and (point.input_dbm or 0.0) + (point.papr_db or 0.0) > limit_dbm - _NEAR_LIMIT_DB
            )
        }

    def _costs(self, waveform: str, modulation: str) -> Costs:
        """None of them for a file, or for a plug-in of which the log does not say."""
        if self.plan.type_of(waveform) in SCHEMES:
            frame_format, reserved_db = self.plan.frame_format(waveform, modulation), 0.0
            if len(frame_format.data_subcarriers) < len(frame_format.numerology.active):
                with contextlib.suppress(DamagedError):  # then none of its points has metrics
                    reserved_db = self.frame(waveform, modulation).reserved_db
            return replace(costs_of(frame_format), reserved_db=reserved_db)
        with contextlib.suppress(DamagedError, KeyError):
            stored = self._log.read(
                f"frames/{frame_name(self.plan, waveform, modulation)}", skip=("samples",)
            )
            side_bits, subcarriers = stored["side_bits"], int(stored["symbols"].any(axis=0).sum())
            costs = recorded_costs(
                self.plan.plain_format(modulation), side_bits, subcarriers, stored.get("search_cost")
            )
            return replace(costs, reserved_db=float(stored.get("reserved_db", 0.0)))
        return Costs()

    @cached_property
    def _standings(self) -> Standings:
        points = [point for point in self.analyze() if point.scheme]
        found = standings(
            points,
            self.plan.limits,
            self._capped(points),
            cache(self._costs),
            uncorrected(self.plan.analysis),
        )
        if self.status == "finished":
            return found
        return Standings(*(list(map(_not_there_yet, rows)) for rows in found))

    @cached_property
    def best(self) -> list[Best]:
        return self._standings.best

    def table(self) -> list[dict[str, Any]]:
        """The points as rows of plain values, ready for ``pandas.DataFrame``."""
        return [point.row() for point in self.analyze()]

    def plot(self, point: int | Sequence[int] | None = None) -> "Plots":
        """The run's figures by name, or those of one point, or of a pair overlaid."""
        from testbed.report.notebook import plot

        return plot(self, point)

    def _repr_html_(self) -> str:
        from testbed.report.notebook import summary_html

        return summary_html(self)

    def __repr__(self) -> str:
        return f"<Run {self.name!r} in {str(self.path)!r}: {self.mode}, {self.status}, {len(self.indices)} points>"

    @property
    def warnings(self) -> list[str]:
        """What a reader of the results has to know about the run as a whole."""
        notes = [note for session in self._sessions for note in json.loads(session.get("warnings", "[]"))]
        if self._overrides:
            logged = validate(Plan, json.loads(self._setup["plan"]), self.path)
            for words, settings in _RESTING_ON.items():
                if settings(logged) != settings(self.plan):
                    notes = [note for note in notes if not re.search(words, note)]
        if self.status != "finished":
            reason = f" ({message})" if (message := self._sessions[-1].get("message")) else ""
            count = f"{len(self.indices)}{f' of {len(self._planned)}' if self._planned else ''} points"
            notes.insert(0, f"the run is {self.status}{reason}, with {count}".replace("is failed", "failed"))
        return list(dict.fromkeys(notes))


def playable_of(run: Run, scheme: str, modulation: str) -> Playable:
    """What the run played, as its log has it."""
    return run._playable(scheme, modulation)


def record_of(run: Run, index: int) -> PointRecord:
    return run._record(index)


def lend_schemes(run: Run, classes: Mapping[str, type[Scheme]]) -> None:
    run._scheme_classes.update(classes)


def tried_by(run: Run) -> list[Best]:
    """A row for each setting of the tuned schemes."""
    return run._standings.tried


def _analyse_chunk(task: tuple[Path, tuple[str, ...], list[int]]) -> list[Point]:
    path, overrides, indices = task
    run = Run(path, overrides)
    return [run.point(index) for index in indices]


def open_log(path: str | Path, overrides: Iterable[str] = ()) -> Run:
    """Open a finished or unfinished run by its log's name. Nothing is analysed until it is asked for."""
    return Run(path, overrides)


def find_logs(paths: Iterable[Path]) -> list[Path]:
    """The given files, and the logs in or under the given folders."""
    logs = []
    for path in paths:
        if not path.is_dir():
            logs.append(path)
            continue
        files = [file for file in sorted(path.rglob("*.h5")) if file.parent.suffix != ".parts"]
        if not (found := [file for file in files if is_log(file) is not False]):
            raise FileNotFoundError(f"{path} holds no log; logs are the .h5 files that `testbed run` writes")
        logs += found
    return logs
