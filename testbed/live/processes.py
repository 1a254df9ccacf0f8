"""Other processes on this computer, named so that a reused number is not mistaken for them."""

import contextlib
import os
from typing import Self

import psutil
from pydantic import BaseModel

_CLOCK_SLACK_S = 2.0  # start times are worked out from the boot time, which moves when the clock is set


class Process(BaseModel, frozen=True):
    number: int
    started_s: float

    @classmethod
    def of(cls, number: int) -> Self:
        """One that has ended, or is hidden from this user, gets a start time of 0."""
        try:
            return cls(number=number, started_s=psutil.Process(number).create_time())
        except psutil.Error:
            return cls(number=number, started_s=0.0)

    def same_as(self, other: "Process") -> bool:
        unknown = not (self.started_s and other.started_s)
        return self.number == other.number and (
            unknown or abs(self.started_s - other.started_s) < _CLOCK_SLACK_S
        )

    def _status(self) -> str:
        try:
            same = self.same_as(Process.of(self.number))
            return str(psutil.Process(self.number).status() if same else psutil.STATUS_DEAD)
        except psutil.Error:
            return str(psutil.STATUS_RUNNING if psutil.pid_exists(self.number) else psutil.STATUS_DEAD)

    @property
    def alive(self) -> bool:
        return self._status() not in (psutil.STATUS_DEAD, psutil.STATUS_ZOMBIE)

    @property
    def suspended(self) -> bool:
        return self._status() in (psutil.STATUS_STOPPED, psutil.STATUS_TRACING_STOP)

    def _act(self, action: str) -> None:
        """Another user's process is out of reach; its own guardian acts on it."""
        if self.alive:
            with contextlib.suppress(psutil.Error, OSError):
                getattr(psutil.Process(self.number), action)()

    def resume(self) -> None:
        self._act("resume")

    def terminate(self) -> None:
        self._act("terminate")

    def kill(self) -> None:
        self._act("kill")


def this_process() -> Process:
    return Process.of(os.getpid())


def lineage() -> list[Process]:
    """This process, its parent, and so on."""
    try:
        parents = psutil.Process().parents()
    except psutil.Error:
        parents = []
    return [this_process(), *(Process.of(parent.pid) for parent in parents)]


def terminal() -> Process:
    """The leader of this session: a terminal's shell, or a job's first process. On Windows, the nearest shell."""
    if hasattr(os, "getsid"):
        return Process.of(os.getsid(0))
    with contextlib.suppress(psutil.Error):
        for parent in psutil.Process().parents():
            if not parent.name().lower().startswith(("python", "testbed")):
                return Process.of(parent.pid)
    return this_process()
