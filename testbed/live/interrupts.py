"""Every reason to stop a run as one exception, held back while a file is committed or the bench made safe."""

import contextlib
import faulthandler
import os
import signal
import threading
from collections.abc import Iterator
from typing import Any, Self

STOP_SIGNALS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, n)]
# Breaks the main thread out of a wait. It is ignored by default, so one that comes late does no harm.
_WAKE = getattr(signal, "SIGURG", None)

# Signals belong to the process, so one of them has to reach the runs of all its threads.
_active: list["Interrupts"] = []
_lock = threading.Lock()


class Interrupted(KeyboardInterrupt):
    def __init__(self, number: int, message: str = "") -> None:
        super().__init__(message or f"stopped by {signal.Signals(number).name}")
        self.exit_status = 128 + number


def _stop_all(number: int) -> None:
    for interrupts in list(_active):
        interrupts.signalled = interrupts.signalled or Interrupted(number)


class _Listener:
    """Lets other threads hear the signals that the main thread handles.

    Only the main thread may set a handler. But any thread may ask ``faulthandler`` to write to a pipe when a
    signal comes, and then to pass it on. Windows has no such call.
    """

    def __init__(self) -> None:
        self.users = 0
        self._pipes: dict[int, tuple[int, int]] = {}

    def poll(self) -> None:
        for number, (end, _) in self._pipes.items():
            with contextlib.suppress(BlockingIOError):
                if os.read(end, 1 << 16):
                    _stop_all(number)

    @staticmethod
    def _handled() -> list[int]:
        """A signal without a handler ends the process, and the guardian takes over."""
        numbers = STOP_SIGNALS if hasattr(faulthandler, "register") else []
        return [number for number in numbers if callable(signal.getsignal(number))]

    def arm(self) -> None:
        """Again and again, since each ``signal.signal`` in the main thread silently undoes it."""
        for number in self._handled():
            if number not in self._pipes:
                self._pipes[number] = os.pipe()
                for end in self._pipes[number]:
                    os.set_blocking(end, False)
            faulthandler.unregister(number)
            faulthandler.register(number, self._pipes[number][1], all_threads=False, chain=True)
            signal.siginterrupt(number, True)  # or the main thread would sleep through it

    def disarm(self) -> None:
        for number in set(self._handled()) & set(self._pipes):
            faulthandler.unregister(number)
            for end in self._pipes.pop(number):
                os.close(end)


_listener = _Listener()


class Interrupts:
    """A signal that comes inside the block is raised once: at once, or when it is no longer held back."""

    def __init__(self) -> None:
        self.signalled: Interrupted | None = None
        self._fault: Exception | None = None
        self._previous: dict[int, Any] = {}
        self._holding = 0
        self._raised = False
        self.thread = threading.current_thread()
        self._in_main = self.thread is threading.main_thread()
        self._process_id = os.getpid()

    @property
    def forked(self) -> bool:
        """Whether this is a child's copy, which has no say over the bench."""
        return os.getpid() != self._process_id

    def __enter__(self) -> Self:
        with _lock:
            _active.append(self)
            if not self._in_main:
                _listener.users += 1
                _listener.arm()
        if self._in_main:
            for number in STOP_SIGNALS:
                under_nohup = number.name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN
                if not under_nohup:
                    self._previous[number] = signal.signal(number, self._handle)
            if _WAKE:
                self._previous[_WAKE] = signal.signal(_WAKE, self._handle)
        return self

    def listen(self) -> None:
        """From any thread, and often, for a run that is not in the main one."""
        with _lock:
            if not self._in_main and self in _active:
                _listener.poll()
                _listener.arm()

    def restore_handlers(self) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        self._holding += 1
        if self.forked:
            return
        self.restore_handlers()
        with _lock:
            if not self._in_main:
                _listener.poll()
                _listener.users -= 1
                if not _listener.users:
                    _listener.disarm()
            _active.remove(self)
        if not self.signalled or isinstance(error, KeyboardInterrupt):
            return
        # It outranks an error, which a script might catch before it goes on to its next plan.
        if error:
            self.signalled.args = (f"{error}\n{self.signalled}",)
            if getattr(error, "unsafe", False):
                self.signalled.exit_status = 3
        raise self.signalled from error

    def _handle(self, number: int, _frame: object) -> None:
        if number != _WAKE:
            _stop_all(number)
        self.check_once()

    def stop(self, reason: Interrupted | Exception) -> None:
        """From any thread: have the run raise ``reason`` as soon as it can."""
        told = self.signalled or self._fault
        if isinstance(reason, Interrupted):
            self.signalled = self.signalled or reason
        else:
            self._fault = self._fault or reason
        if self._in_main and _WAKE and self.thread.ident and not told:
            signal.pthread_kill(self.thread.ident, _WAKE)

    def check(self) -> None:
        """Raise for a reason that was held back, or that a library swallowed."""
        if not self._in_main:
            with _lock:
                _listener.poll()
        if (reason := self.signalled or self._fault) and not self._holding:
            self._raised = True
            raise reason

    def check_once(self) -> None:
        """A second Ctrl-C must not cut short the shutdown that the first began."""
        if not self._raised:
            self.check()

    def defer(self) -> None:
        """The run is ending. From here on a signal waits for the end of the block, and hides no error."""
        self._raised = True

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        self._holding += 1
        try:
            yield
        finally:
            self._holding -= 1


def _forget_in_child() -> None:
    global _lock
    _lock = threading.Lock()
    for interrupts in reversed(_active):
        interrupts.restore_handlers()
    _active.clear()
    _listener.disarm()
    _listener.users = 0


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_in_child)
