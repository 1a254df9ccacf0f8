"""Run a rig's starting plan on its emulators, and note what reaches them and what the run waits for.

As a script, ``wire_meter.py RIG [KEY=VALUE]...`` prints that as JSON. It uses only what every version since the
first release has, so that one meter measures them all.
"""

import contextlib
import json
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from importlib import import_module
from pathlib import Path
from typing import Any
from unittest import mock

import testbed

# A message is its instrument and text, a wait is "wait" and seconds, and a change of stage is "stage" and its name.
Event = tuple[str, str]


@contextlib.contextmanager
def _around(path: str, wrapper: Callable[..., Any]) -> Iterator[None]:
    """Calls of the method ``module:Class.name`` go to ``wrapper(method, self, ...)``."""
    module, name = path.split(":")
    owner, name = getattr(import_module(module), name.split(".")[0]), name.split(".")[1]
    method = getattr(owner, name)
    with mock.patch.object(owner, name, lambda *args, **options: wrapper(method, *args, **options)):
        yield


class _Commands(list[Event]):
    """Takes the place of a lab's list of the messages that its emulators got."""

    def __init__(self, events: list[Event]) -> None:
        self._events = events

    def append(self, message: Event) -> None:
        super().append(message)
        self._events.append(message)


@contextlib.contextmanager
def metered(events: list[Event]) -> Iterator[None]:
    def lab(method: Callable[..., None], self: Any, *args: Any) -> None:
        method(self, *args)
        self.commands = _Commands(events)

    def wait(method: Callable[..., None], self: Any, duration_s: float) -> None:
        events.append(("wait", repr(duration_s)))
        method(self, duration_s)

    def radio(method: Callable[..., None], self: Any) -> None:
        events.append(("radio", "call"))
        method(self)

    def gain(method: Callable[..., None], self: Any, gain_db: float) -> None:
        method(self, gain_db)
        if any(self._side is side for side in self._hardware.sides["rx"]):
            events.append(("radio gain", repr(self._side.gain_db)))

    def stage(name: str) -> Callable[..., Any]:
        def wrapper(method: Callable[..., Any], *args: Any, **options: Any) -> Any:
            outer = next((text for kind, text in reversed(events) if kind == "stage"), "start")
            events.append(("stage", name))
            try:
                return method(*args, **options)
            finally:
                events.append(("stage", outer))

        return wrapper

    wrappers = {
        "drivers.emulators.lab:Lab.__init__": lab,
        "drivers.usrp.stand_in.hardware:Hardware.exchange": radio,
        "drivers.usrp.stand_in.device:_Channel.set_gain": gain,
        "testbed.live.control:Controller.wait": wait,
        "testbed.live.bias:Biasing.up": stage("bias"),
    }
    if (Path(testbed.__file__).parent / "live" / "watch.py").exists():  # the first release had neither
        wrappers["testbed.live.shutdown:Shutdown._pause"] = wait
        wrappers["testbed.live.watch:Watch._probe"] = stage("probes")
    with contextlib.ExitStack() as stack:
        for path, wrapper in wrappers.items():
            stack.enter_context(_around(path, wrapper))
        yield


def record(bench: Path, plan: Path, log: Path, overrides: Iterable[str] = ()) -> list[Event]:
    events: list[Event] = []

    def progress(done: int, total: int, what: str) -> None:
        events.append(("stage", "end" if what == "done" else f"point {done}"))

    with metered(events):
        testbed.run_plan(testbed.load_setup(bench, plan, overrides), log, mock=True, progress=progress)
    return events


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        print(
            json.dumps(record(*testbed.write_rig(folder, sys.argv[1]), Path(folder, "run.h5"), sys.argv[2:]))
        )
