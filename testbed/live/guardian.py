"""A second process that makes the bench safe if the controller is killed outright or hangs.

The controller sends the bench's settings down a pipe, then one byte for each sign of life. If the pipe closes
without a dismissal, or stays silent too long, the guardian takes over.
"""

import contextlib
import json
import os
import queue
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import Any

from testbed.config.bench import Bench, parse_bench
from testbed.live.interrupts import STOP_SIGNALS
from testbed.live.locks import hold
from testbed.live.rig import NotSafeError, Rig

_BEAT, _PAUSE, _DISMISS = b".", b"p", b"d"
_READY = b"ready"


class GuardianError(OSError):
    exit_status = 3


class Guardian:
    """The controller's end."""

    def __init__(self, bench: Bench, keys: list[str]) -> None:
        root = str(Path(__file__).resolve().parents[2])
        code = f"import sys; sys.path.append({root!r}); from {__name__} import watch; watch()"
        # Its own session, so that the terminal's Ctrl-C and hang-up do not reach it.
        apart: dict[str, Any] = {"start_new_session": True}
        if sys.platform == "win32":
            apart = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW}
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", code],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            **apart,
        )
        self._last_beat_s = 0.0
        orders = {
            "bench": bench.model_dump(mode="json", exclude={"simulation"}),
            "keys": keys,
            "pid": os.getpid(),
        }
        self._send(json.dumps(orders).encode() + b"\n")

    def _send(self, message: bytes) -> None:
        # ``require`` reports a guardian that has gone; this must never stop a shutdown.
        with contextlib.suppress(OSError):
            if self._process.stdin:
                self._process.stdin.write(message)

    def require(self) -> None:
        """Wait until it is watching. Called before anything is switched on."""
        answers = self._process.stdout
        if answers and not answers.closed:
            with answers:
                ready = answers.readline().strip() == _READY
            if not ready:
                raise GuardianError("the guardian process did not start, so the bench stays off")
        if self._process.poll() is not None:
            raise GuardianError("the guardian process has gone, so the run cannot go on unguarded")

    def beat(self) -> None:
        if (now_s := time.monotonic()) - self._last_beat_s > 0.1:
            self._last_beat_s = now_s
            self._send(_BEAT)

    def pause(self) -> None:
        """Silence is no hang until the next beat. For when the bench is off and a person is at work."""
        self._last_beat_s = 0.0
        self._send(_PAUSE)

    def close(self, dismiss: bool) -> None:
        """Without a dismissal it makes the bench safe before it ends."""
        if dismiss:
            self._send(_DISMISS)
        for pipe in (self._process.stdin, self._process.stdout):
            if pipe:
                pipe.close()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(10)


def _listen(hang_s: float) -> str | None:
    """Why the guardian has to act, or None once it is dismissed."""
    heard: queue.Queue[bytes] = queue.Queue()

    def read() -> None:
        while (byte := os.read(0, 1)) not in (b"", _DISMISS):
            heard.put(byte)
        heard.put(byte)

    threading.Thread(target=read, daemon=True).start()
    byte = _BEAT
    while byte not in (b"", _DISMISS):
        try:
            byte = heard.get(timeout=None if byte == _PAUSE else hang_s)
        except queue.Empty:
            return "hangs"
    return None if byte == _DISMISS else "is gone"


def watch() -> None:
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    orders = json.loads(b"".join(iter(lambda: os.read(0, 1) or sys.exit(), b"\n")))
    bench = parse_bench(orders["bench"], "the guardian's bench")
    with hold(orders["keys"], "guardian", timeout_s=5):
        with contextlib.suppress(OSError):
            os.write(1, _READY + b"\n")
        if (reason := _listen(bench.guardian.hang_s)) is None:
            return
        if reason == "hangs":  # It holds the connections, and might wake and switch RF on again.
            with contextlib.suppress(OSError):
                os.kill(orders["pid"], getattr(signal, "SIGKILL", signal.SIGTERM))
            time.sleep(0.2)
        rig = Rig(bench, Path(), mock=False)
        # A USRP streams from the controller, so it stopped with it.
        skip = ("source",) if bench.source.driver == "usrp" else ()
        for _ in range(3):
            if not (problems := rig.make_safe(skip=skip)):
                break
            time.sleep(1)
        rig.close()
    outcome = str(NotSafeError(problems)) if problems else "RF is off and the bias is down."
    with contextlib.suppress(OSError):
        print(f"testbed guardian: the controller {reason}. {outcome}", file=sys.stderr, flush=True)
