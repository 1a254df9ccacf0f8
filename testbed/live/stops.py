"""The emergency stop: asking a run to end, ending one that does not, and keeping the bench stopped after it."""

import contextlib
import getpass
import os
import re
import shlex
import signal
import time
from collections.abc import Iterable
from typing import Self

from pydantic import BaseModel

from testbed.live.interrupts import Interrupted
from testbed.live.locks import Holder, path_of, read_note, remove_note, time_of_day, write_note
from testbed.live.processes import Process, lineage, terminal, this_process

_PATIENCE_S = 2.0  # without a sign of life from a run that was asked to stop


class StoppedError(ValueError):
    """The bench was stopped with ``testbed off``, and has not been released."""


def _apart_from(processes: list[Process], others: list[Process]) -> list[Process]:
    return [process for process in processes if not any(map(process.same_as, others))]


class Stop(BaseModel, frozen=True):
    user: str
    time: str
    process: Process
    terminal: Process
    job: list[Process]  # what started the stopped run, and would start it again

    @classmethod
    def of(cls, holder: Holder) -> Self:
        own = lineage()
        try:
            user = getpass.getuser()
        except (KeyError, OSError):
            user = "a user without a name"
        return cls(
            user=user,
            time=time_of_day(),
            process=own[0],
            terminal=terminal(),
            job=_apart_from(holder.lineage, own),
        )

    def __str__(self) -> str:
        return f"stopped by {self.user} with `testbed off` (process {self.process.number}) at {self.time}"

    def spares_this_process(self) -> bool:
        in_job = any(own.same_as(process) for own in lineage() for process in self.job)
        return not in_job and (self.terminal.same_as(terminal()) or self.process.same_as(this_process()))


def ask_to_stop(holder: Holder, keys: Iterable[str]) -> bool:
    """Whether the request could be left. The latch comes first, so that no retry slips in before it."""
    stop = Stop.of(holder)
    if holder.purpose == "run":
        for key in {*keys, *holder.keys}:
            write_note(key, "stopped", stop)
    return write_note(holder.token, "stop", stop)


class _Off(BaseModel):
    stop: Stop
    lineage: list[Process]


def note_off(holder: Holder) -> None:
    """For a command that has been started, and is not yet far enough to be found."""
    note = _Off(stop=Stop.of(holder), lineage=holder.lineage)
    for key in holder.keys:
        write_note(key, "off", note)


def stop_if_overtaken(keys: list[str]) -> None:
    """For a process that is one command: an ``off`` that was given after its start was meant for it too."""
    own = lineage()
    for key in keys:
        off = read_note(key, "off", _Off)
        if off and 0 < own[0].started_s < off.stop.process.started_s <= time.time() + 2:
            job = _apart_from(own, off.lineage)
            for each in keys:
                write_note(each, "stopped", off.stop.model_copy(update={"job": job}))
            raise Interrupted(signal.SIGTERM, str(off.stop))


def stop_asked_of(holder: Holder) -> Stop | None:
    return read_note(holder.token, "stop", Stop)


def show_life(holder: Holder) -> None:
    """Called at each step of a shutdown, which ``off`` then lets finish."""
    with contextlib.suppress(OSError):
        path_of(holder.token, "stopping").touch()


def forget(holder: Holder) -> None:
    for kind in ("stop", "stopping"):
        remove_note(holder.token, kind)


def standing_stop(keys: Iterable[str]) -> Stop | None:
    """The stop that keeps this process from the bench, if there is one."""
    stops = (read_note(key, "stopped", Stop) for key in keys)
    return next((stop for stop in stops if stop and not stop.spares_this_process()), None)


def off_words(bench_path: str, mock: bool, overrides: Iterable[str]) -> list[str]:
    changes = (word for override in overrides for word in ("--set", override))
    return ["off", "--bench", bench_path, *(["--mock"] if mock else []), *changes]


def release_command(bench_path: str, mock: bool, overrides: Iterable[str]) -> str:
    """Without the changes to the plan, which ``off`` has no use for."""
    from testbed.config.bench import Bench

    own = [text for text in overrides if re.split("[.=]", text)[0].strip().lower() in Bench.model_fields]
    return shlex.join(["testbed", *off_words(bench_path, mock, own), "--release"])


def release_stop(keys: Iterable[str]) -> Stop | None:
    """The stop that was lifted, from these keys and from all others that it was put on."""
    stops = [stop for key in keys if (stop := read_note(key, "stopped", Stop))]
    for path in path_of("", "stopped").parent.glob("*.stopped") if stops else ():
        with contextlib.suppress(FileNotFoundError, ValueError):
            if Stop.model_validate_json(path.read_bytes()) in stops:
                path.unlink()
    return stops[0] if stops else None


class Ultimatum:
    """For a run that has been asked to stop. Both ``off`` and the run's guardian keep one."""

    def __init__(self, holder: Holder) -> None:
        self._holder = holder
        self._sign_ns = 0
        self._heard_s = time.monotonic()

    @property
    def expired(self) -> bool:
        with contextlib.suppress(OSError):
            if (sign_ns := path_of(self._holder.token, "stopping").stat().st_mtime_ns) != self._sign_ns:
                self._sign_ns, self._heard_s = sign_ns, time.monotonic()
        return time.monotonic() - self._heard_s > _PATIENCE_S

    def press(self) -> None:
        """Wake it if it is suspended, so that it can end in good order. Kill it if it stays silent."""
        process = self._holder.process
        if process.number == os.getpid():
            return
        if self.expired:
            process.kill()
        elif process.suspended:
            process.resume()
