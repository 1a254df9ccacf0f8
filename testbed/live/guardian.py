"""The controller's end of the guardian: a second process that makes the bench safe when the controller cannot.

The controller sends its orders down a pipe, then one byte for each sign of life. ``rescue.py`` is the other end.
"""

import contextlib
import os
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from drivers.forks import keep_private
from drivers.roles import InstrumentError
from testbed.config.outputs import Outputs
from testbed.live.locks import Holder

BEAT, PAUSE, DISMISS = b".", b"p", b"d"
TAKE_OVER, TAKE_OVER_RF = b"t", b"r"  # the second when the bias needs nothing more
READY = b"ready"
_START_S = 60.0


class GuardianError(InstrumentError):
    pass


class Orders(BaseModel):
    outputs: dict[str, Any]
    unusable: dict[str, str]
    folder: str
    holder: Holder
    hang_s: float


class Guardian:
    def __init__(self, outputs: Outputs, holder: Holder, hang_s: float) -> None:
        # It finds this package, and a user's driver, where this process found them.
        places = [
            str(Path(__file__).resolve().parents[2]),
            *(str(Path(place).resolve()) for place in sys.path),
        ]
        code = "import sys; sys.path += sys.argv[1:]; from testbed.live.rescue import watch; watch()"
        # Its own session, so that the terminal's Ctrl-C and hang-up do not reach it.
        apart: dict[str, Any] = {"start_new_session": True}
        if sys.platform == "win32":
            apart = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW}
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"{code}  # the bench's guardian", *places],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            **apart,
        )
        assert self._process.stdin
        self._pipe = self._process.stdin
        keep_private(self._pipe)
        self._last_beat_s = 0.0
        self._answer = b""
        self._listener = threading.Thread(target=self._listen, name="guardian's answer", daemon=True)
        self._listener.start()
        orders = Orders(
            outputs=outputs.tree(),
            unusable=outputs.unusable,
            folder=str(outputs.folder),
            holder=holder,
            hang_s=hang_s,
        )
        self._send(orders.model_dump_json().encode() + b"\n")
        if sys.platform != "win32":  # a guardian that has stopped reading must not hold up the controller
            os.set_blocking(self._pipe.fileno(), False)

    def _listen(self) -> None:
        assert self._process.stdout
        with self._process.stdout as answers:
            self._answer = answers.readline().strip()

    def _send(self, message: bytes) -> None:
        # ``require`` reports a guardian that has gone; this must never stop a shutdown.
        with contextlib.suppress(OSError, ValueError):
            self._pipe.write(message)

    @property
    def gone(self) -> GuardianError | None:
        if self._process.poll() is None:
            return None
        if self._listener.is_alive() or self._answer == READY:
            return GuardianError("the guardian process has gone, so the run cannot go on unguarded")
        return self._did_not_start()

    def _did_not_start(self) -> GuardianError:
        why = f" ({self._answer.decode(errors='replace')})" if self._answer else ""
        return GuardianError(f"the guardian process did not start{why}, so the bench stays off")

    def require(self) -> None:
        """Wait until it is watching. Called before anything is switched on."""
        self._listener.join(_START_S)
        if self._answer != READY:
            raise self._did_not_start()
        if error := self.gone:
            raise error

    def beat(self) -> None:
        if (now_s := time.monotonic()) - self._last_beat_s > 0.1:
            self._last_beat_s = now_s
            self._send(BEAT)

    def pause(self) -> None:
        """Silence is no hang until the next beat. For when the bench is off and a person is at work."""
        self._last_beat_s = 0.0
        self._send(PAUSE)

    def _last_word(self, word: bytes) -> None:
        self._send(word)
        self._pipe.close()
        threading.Thread(target=self._process.wait, name="guardian's end", daemon=True).start()

    def dismiss(self) -> None:
        self._last_word(DISMISS)
        if self._listener.is_alive():  # it has not even started yet
            self._process.kill()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(2)

    def take_over(self, *, bias: bool) -> None:
        """It goes on trying after this process has ended. Raises if it is not there to do so."""
        try:
            self.require()
        finally:
            self._last_word(TAKE_OVER if bias else TAKE_OVER_RF)


def hand_over(guardian: Guardian | None, outputs: Outputs, holder: Holder, *, bias: bool) -> str:
    """Give a failed shutdown to this guardian, or to a new one. Returns what to tell the user."""
    try:
        if guardian is None or guardian.gone:
            guardian = Guardian(outputs, holder, _START_S)
        guardian.take_over(bias=bias)
    except (GuardianError, OSError) as error:
        return f"nothing will try again: {error}"
    return f"the guardian keeps trying for {outputs.retry_s:g} s, and the next command on this bench shows how it ended"
