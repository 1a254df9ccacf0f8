"""A log's points, kept up with as it grows, is merged, is resumed or is replaced."""

import contextlib
import json
import os
import time
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from captures.log import DamagedError, Log, parts_folder
from testbed.config.axes import Setting
from testbed.config.limits import Limits
from testbed.offline.curves import LIMITS
from testbed.offline.point import Point, unmeasured
from testbed.offline.run import Run

_POINT = TypeAdapter(Point)
_STORED = ("results", "shares", "time")
_FEW = 2  # new points that are analysed before they are shown


def _as_one_part(point: Point) -> dict[str, list[float]]:
    """For a log that did not store its sums: they give the same figures, and no intervals."""

    def ratio(figure_db: float | None, sign: int = 1) -> list[float]:
        return [10 ** (sign * (figure_db or 0.0) / 10)]

    return {name: [1.0] for name in ("slots", "symbols", "main", "found")} | {
        "power": ratio(point.output_dbm),
        "error": ratio(point.evm_db),
        "lower": ratio(point.aclr_lower_db, -1),
        "upper": ratio(point.aclr_upper_db, -1),
        "allowed": ratio(point.mask_margin_db),
    }


def _stored_point(stored: dict[str, Any]) -> Point | None:
    """As the live run worked it out."""
    try:
        shares = json.loads(stored.get("shares", "{}"))
        results = json.loads(stored["results"], parse_constant=int)  # which refuses NaN: no run stores one
        point = _POINT.validate_python(results | {"shares": shares})
        return point if point.shares or point.problem else replace(point, shares=_as_one_part(point))
    except (KeyError, ValueError, TypeError, OverflowError):
        return None


def margins_of(point: Point, limits: Limits) -> list[dict[str, Any]]:
    """Decibels in hand against each of the plan's limits that this point can be judged by."""
    margins = []
    for name, bound_db in {} if point.problem else limits.bounds(point.modulation).items():
        if (judged := LIMITS[name]).measured_at(point):
            margin_db = min(judged.better * (getattr(point, metric) - bound_db) for metric in judged.metrics)
            margins.append({"name": judged.words, "margin_db": margin_db})
    return margins


def why(error: Exception) -> str:
    return (
        str(error)
        if isinstance(error, ValueError | OSError)
        else f"unexpected {type(error).__name__}: {error}"
    )


class FollowedLog:
    """The results that the run stored stand in for a point until it has been analysed afresh."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.revision = 0  # rises whenever the page has something new to fetch
        self.unchecked: set[int] = set()
        self.points: dict[int, Point] = {}
        self.run_id, self.problem = "", ""
        self._stored: dict[int, dict[str, Any]] = {}
        self._session: dict[str, Any] = {}
        self._files: dict[str, object] = {}
        self._seen, self._looked_s = False, -float("inf")
        self._opened: Run | None = None
        self._judged: tuple[object, Run] | None = None

    def _files_now(self) -> dict[str, object]:
        """No file is ever changed, only replaced."""
        state = self.path.stat()
        files: dict[str, object] = {"": (state.st_ino, state.st_mtime_ns, state.st_size)}
        with contextlib.suppress(FileNotFoundError), os.scandir(parts_folder(self.path)) as entries:
            files |= {entry.name: entry.inode() for entry in entries if entry.name.endswith(".h5")}
        return files

    def look(self, every_s: float = 0.0) -> None:
        if time.monotonic() - self._looked_s < every_s:
            return
        try:
            if (files := self._files_now()) != self._files:
                self._catch_up(files)
                self._files, self.problem, self._seen = files, "", True
                self.revision += 1
        except Exception as error:  # one bad log must not end the others' view
            missing = "The log has been deleted or moved." if self._seen else "The log does not exist yet."
            problem = missing if isinstance(error, FileNotFoundError) else why(error)
            if problem != self.problem:
                self._forget("")
                self.problem = problem
                self.revision += 1
        self._looked_s = time.monotonic()

    def _forget(self, run_id: str) -> None:
        self.run_id, self._opened, self._files, self._session = run_id, None, {}, {}
        self.points, self._stored, self.unchecked = {}, {}, set()

    def _catch_up(self, files: dict[str, object]) -> None:
        log = Log(self.path)
        if log.attributes["run_id"] != self.run_id:
            self._forget(log.attributes["run_id"])
        self._opened = self._opened or Run(self.path)
        self._session = {"status": "unfinished"}
        for number in log.numbers("sessions")[-1:]:
            with contextlib.suppress(DamagedError):
                self._session = log.read_attributes(Log.name_of("sessions", number))

        # A resumed run measures some points again, and a merge may have hidden which.
        merged = files[""] != self._files.get("")
        names = {index: Log.name_of("points", index) for index in log.numbers("points")}
        for index in set(self._stored) - set(names):  # an older copy has taken the log's place
            del self._stored[index]
            self.points.pop(index, None)
            self.unchecked.discard(index)

        def may_be_new(index: int) -> bool:
            part = f"{self.run_id}-{names[index].replace('/', '-')}.h5"
            return merged or index not in self._stored or files.get(part) != self._files.get(part)

        wanted = list(filter(may_be_new, names))
        found = log.attributes_of([names[index] for index in wanted], _STORED)
        for index in wanted:
            if (stored := found[names[index]]) != self._stored.get(index):
                self._stored[index] = stored
                self.unchecked.add(index)
                self.points.pop(index, None)
                if (point := _stored_point(stored)) and point.index == index:
                    self.points[index] = point
        while 0 < len(self.unchecked) <= _FEW:
            self.check_one()

    def version_of(self, index: int) -> tuple[str, str]:
        """It changes when the point is measured again, or the log is replaced."""
        return self.run_id, str(self._stored.get(index))

    def holding(self, index: int | None = None) -> Run:
        """The log as opened, with the waveforms that it has read so far. It is opened again for a later point."""
        if self._opened is None:
            raise ValueError(self.problem)
        if index is not None and index not in self._opened.indices:
            self._opened = Run(self.path)
        return self._opened

    def check_one(self) -> None:
        index = self.unchecked.pop()
        try:
            self.points[index] = self.holding(index).point(index)
        except Exception as error:
            known = self.points.get(index)
            setting = known.setting if known else Setting("", "", 0.0, False, 0.0)
            self.points[index] = unmeasured(index, setting, why(error))
        if not self.unchecked:
            self.revision += 1

    def judged(self, overrides: tuple[str, ...]) -> Run:
        """The points so far, held against the plan's limits as these change them."""
        self.holding()
        if self._judged is None or self._judged[0] != (self.revision, overrides):
            points = [self.points[index] for index in sorted(self.points)]
            self._judged = (self.revision, overrides), Run(self.path, overrides, points=points)
        return self._judged[1]

    def summary(self) -> dict[str, Any]:
        summary: dict[str, Any] = {"revision": self.revision, "run_id": self.run_id, "problem": self.problem}
        if (run := self._opened) is None:
            return summary
        ended_s = 0.0
        with contextlib.suppress(KeyError, ValueError, TypeError):
            ended_s = datetime.fromisoformat(self._session["ended"]).timestamp()
        if self.points:
            point = self.points[max(self.points)]
            with contextlib.suppress(ValueError):
                margins = margins_of(point, run.plan.limits)
                summary["latest"] = {"index": point.index, "margins": margins, "problem": point.problem}
        return summary | {
            "name": str(run.name),
            "mode": str(run.mode),
            "started": str(run.started),
            "status": str(self._session.get("status")),
            "message": str(self._session.get("message", "")),
            "ended_s": ended_s,
            "count": len(self._stored),
            "unchecked": len(self.unchecked),
        }
