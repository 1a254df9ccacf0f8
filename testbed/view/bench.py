"""What is known of a log's bench, and how far that news can be believed."""

import json
import re
import threading
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from testbed.live.locks import read_note
from testbed.live.notices import Notice
from testbed.status import Status, read_status
from testbed.view.stop import Stopping, Target, process_of

_FRESH_S = 3.0
_UNSAFE = re.compile("MAY STILL BE ON|MAY NOT BE SAFE")
_ENDINGS = {"finished": "The run finished", "interrupted": "The run was stopped", "failed": "The run failed"}
_NOT_OURS = (
    "Stop is not offered, since no run on this computer is known to have written this log. "
    "Give `testbed off --bench FILE` on the bench's computer."
)


def _liveness(status: Status, target: Target | None) -> tuple[str, str]:
    age_s = time.time() - status.time_s
    if target and (process := target.process) == process_of(status):
        if not process.alive:
            return "stale", "The run's process has died without ending its log."
        if process.suspended:
            return "stale", "The run is suspended."
    if abs(age_s) <= _FRESH_S:
        return "live", ""
    if age_s < 0:
        return "stale", "The run's clock is ahead of this computer's, so the age of its news is unknown."
    age = f"{age_s:.0f} s" if age_s < 120 else f"{age_s / 60:.0f} min"
    return "stale", f"The run has been silent for {age}."


class WatchedBench:
    def __init__(self, log: Path, target: Target | None = None) -> None:
        self.log, self._target = log, target
        self._stopping: Stopping | None = None
        self._lock = threading.Lock()

    def _look(self) -> Status | None:
        """The target is remembered, since a run that ends badly takes its status with it."""
        status, known = read_status(self.log), self._target
        if status is None:
            return None
        ours = known is not None and known.process == process_of(status)
        if known and not ours and status.time_s < known.process.started_s and known.process.alive:
            return None  # a killed run left it, and ours is about to take its place
        if (found := Target.vouched_for(self.log, status)) and (found.token or not ours):
            self._target = found
        return status

    def _outcome(self, status: Status | None, others: Sequence[int]) -> dict[str, Any] | None:
        """Of the latest Stop, until another run has begun or another command has taken the bench."""
        stopping, target = self._stopping, self._target
        if not stopping or not target:
            return None
        outcome = stopping.outcome()
        if others and outcome["succeeded"]:
            stopping.overtaken = True
        if stopping.overtaken:
            return None
        if not stopping.target.is_run(target.process, target.token):
            return outcome if stopping.going else None
        if status and status.time_s > stopping.succeeded_s:
            return outcome | {
                "succeeded": False,
                "text": "`testbed off` has ended, but the run is still going.",
            }
        return outcome

    def _state(self, status: Status | None, summary: Mapping[str, Any]) -> tuple[str, str]:
        """live, stale, starting, ended, unsafe or unknown, and the same in words."""
        target, message = self._target, summary.get("message", "")
        # The log's times are whole seconds.
        ended_s = summary["ended_s"] + 1 if summary.get("status") in _ENDINGS else 0.0
        if status and status.time_s > ended_s:
            return _liveness(status, target)
        if target and target.process.started_s > ended_s and target.process.alive:
            return "starting", "The run is starting or ending, and gives no news of the bench."
        if ended_s and _UNSAFE.search(message):
            return "unsafe", message
        if target and target.process.started_s > ended_s:
            return "unknown", "The run has gone, and the log does not say how it ended. Look at its terminal."
        if ended_s:
            return "ended", _ENDINGS[summary["status"]] + (f": {message}" if message else "")
        if summary.get("status"):
            return "unknown", "The log is unfinished, and its run gives no news. It may have been killed."
        return "unknown", "There is no news of the bench yet."

    def _guardian(self) -> str:
        target = self._target
        notice = read_note(target.bench_key, "notice", Notice) if target else None
        if not target or not notice or notice.guardian.started_s < target.process.started_s:
            return ""
        return f"At {notice.time} the bench's guardian reported: {notice.text}"

    def news(self, summary: Mapping[str, Any]) -> dict[str, Any]:
        """``summary`` is what the reader last said of the log."""
        status = self._look()
        state, words = self._state(status, summary)
        others = self._target.others() if self._target and state != "live" else []
        return {
            "state": state,
            "words": words,
            # By way of JSON, which turns a reading of NaN into none.
            "status": json.loads(status.model_dump_json()) if status and state in ("live", "stale") else None,
            "guardian": "" if state == "live" else self._guardian(),
            "no_stop": "" if self._target else _NOT_OURS,
            "stop": self._outcome(status, others),
            "others": others,
        }

    def stop(self, also: Sequence[str] = ()) -> dict[str, Any]:
        """``also`` are the other processes that the user has agreed to stop."""
        with self._lock:
            self._look()
            if (target := self._target) is None:
                return {"refused": _NOT_OURS}
            others = target.others()
            if not set(map(str, others)) <= set(also):
                return {"others": others}
            if not (self._stopping and self._stopping.going):
                self._stopping = Stopping(target)
            return {}
