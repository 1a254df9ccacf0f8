"""The guardian process: it waits for the controller to fail, then tries for minutes to make the bench safe."""

import contextlib
import os
import queue
import signal
import sys
import threading
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

from testbed.config.outputs import Outputs
from testbed.live import notices
from testbed.live.guardian import DISMISS, PAUSE, READY, TAKE_OVER, TAKE_OVER_RF, Orders
from testbed.live.interrupts import STOP_SIGNALS
from testbed.live.locks import BusyError, Holder, address_key, hold
from testbed.live.shutdown import NotSafeError, Reach, Shutdown, connections
from testbed.live.stops import Ultimatum, forget, stop_asked_of

_POLL_S = 0.1
_PAUSE_S = 0.5  # between attempts, in which another command can take the bench
_TALKS_S = 3.0  # after this long it lets go of the terminal, since whoever reads that waits for its end
_GONE, _HANGS = "the controller is gone", "the controller hangs"
_FAILED = "the controller could not switch off"


def _listen(orders: Orders) -> tuple[str, bool] | None:
    """Why the guardian has to act, and whether the bias needs it. None once it is dismissed."""
    heard: queue.Queue[bytes] = queue.Queue()

    def read() -> None:
        while byte := os.read(0, 1):
            heard.put(byte)
        heard.put(b"")

    threading.Thread(target=read, daemon=True).start()
    controller, ultimatum = orders.holder.process, None
    last, last_s = b".", time.monotonic()
    while True:
        try:
            last, last_s = heard.get(timeout=_POLL_S), time.monotonic()
        except queue.Empty:
            # A child that it forked may be holding the pipe open.
            if not controller.alive and heard.empty():
                return _GONE, True
        if last in (b"", TAKE_OVER, TAKE_OVER_RF):
            return _FAILED if last else _GONE, last != TAKE_OVER_RF
        if last == DISMISS:
            return None
        if last != PAUSE and time.monotonic() - last_s > orders.hang_s:
            controller.kill()  # it holds the connections, and might wake and switch RF on again
            return _HANGS, True
        # Whoever gave the `off` may be another user, who cannot signal the controller.
        if (stop := stop_asked_of(orders.holder)) and not stop.process.same_as(controller):
            ultimatum = ultimatum or Ultimatum(orders.holder)
            ultimatum.press()


def _attempt(shutdown: Shutdown, outputs: Outputs, holder: Holder) -> list[BusyError]:
    """Once, on the instruments that no other command holds. Returns why the others were left."""
    held, busy = set[str](), list[BusyError]()
    with contextlib.ExitStack() as locks, connections(outputs, hasty=shutdown.hasty) as connect:

        def reach(name: str) -> Any:
            if (key := address_key(outputs.instruments[name])) not in held:
                try:
                    locks.enter_context(hold([key], holder))
                except BusyError as error:
                    if error.holder is None or error.holder.process.alive:
                        busy.append(error)
                        raise
                except OSError:
                    pass  # a lock that cannot be made must not keep RF on
                held.add(key)
            return connect(name)

        shutdown.attempt(Reach(reach))
    return busy


def _bias_is_held(outputs: Outputs, holder: Holder) -> bool:
    try:
        with hold([address_key(outputs.instruments["drain"])], holder):
            return False
    except BusyError:
        return True
    except (KeyError, OSError):
        return False


def _let_go(descriptor: int) -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)


def _say(text: str) -> None:
    """Its last words on the controller's terminal."""
    with contextlib.suppress(OSError):
        print(f"testbed guardian: {text}", file=sys.stderr, flush=True)
    _let_go(2)


def _rescue(outputs: Outputs, orders: Orders, reason: str, bias: bool) -> None:
    keys, holder = orders.holder.keys, Holder.new("guardian", orders.holder.keys)
    done = "RF is off" + (" and the bias is down." if bias and outputs.has("drain") else ".")
    if (source := outputs.instruments.get("source")) and source.STOPS_WITH_PROCESS:
        del outputs.instruments["source"]
        if reason == _FAILED:
            done = "The bias is down. The radio stops with the process that streams to it."
    shutdown, began_s = Shutdown(outputs, bias=bias), time.monotonic()
    trying = f"{reason}. The guardian is still trying to switch off, for {outputs.retry_s:g} s in all."
    notices.post(keys, trying, final=False)
    if reason == _FAILED:  # which the controller has said
        _let_go(2)
    slow = threading.Timer(_TALKS_S, _say, [trying])
    slow.start()
    while True:
        busy = _attempt(shutdown, outputs, holder)
        if not shutdown.worth_retrying or time.monotonic() - began_s > outputs.retry_s:
            break
        if busy and _bias_is_held(outputs, holder):
            shutdown.start_over()
        time.sleep(_POLL_S if busy else _PAUSE_S)
    slow.cancel()
    if busy and (other := busy[0].holder):
        done = f"Process {other.process.number} has taken the bench since, and answers for it."
    elif shutdown.problems:
        done = str(NotSafeError(shutdown.problems))
    notices.post(keys, f"{reason}. {done}", final=True)
    _say(f"{reason}. {done}")


def watch() -> None:
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    answers = os.dup(1)
    _let_go(1)  # a user's driver may print
    orders = Orders.model_validate_json(b"".join(iter(lambda: os.read(0, 1) or sys.exit(), b"\n")))
    outputs = Outputs.from_tree(orders.outputs, Path(orders.folder))
    # A table that was not sent is no fault here: the controller has said which ones it missed.
    unusable = [why for name, why in outputs.unusable.items() if name in orders.outputs]
    outputs = replace(outputs, unusable=orders.unusable)
    _ = outputs.drivers  # now, while the user's file is as the controller found it
    with contextlib.suppress(OSError):
        os.write(answers, (" ".join(unusable[0].split()).encode() if unusable else READY) + b"\n")
    os.close(answers)
    if not unusable and (duty := _listen(orders)):
        _rescue(outputs, orders, *duty)
    if not orders.holder.process.alive:
        forget(orders.holder)
