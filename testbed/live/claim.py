"""A command's hold on a bench: its locks, and its ear for ``testbed off`` and for the guardian's death."""

import contextlib
import logging
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Literal

from testbed.config.setup import Setup
from testbed.live import notices, stops
from testbed.live.guardian import Guardian
from testbed.live.interrupts import Interrupted, Interrupts
from testbed.live.locks import BusyError, Holder, address_keys, hold
from testbed.live.news import News
from testbed.live.rig import mode_of

_log = logging.getLogger("testbed")
_POLL_S = 0.1
_WAIT_S = 90.0  # for a guardian or an `off` to finish its turn

# This process's claims, by token, so that `switch_off` can reach a run that it must not kill.
OWN_CLAIMS: dict[str, "Claim"] = {}


def keys_of(setup: Setup, mock: bool) -> list[str]:
    """The bench file, and then the addresses of real instruments."""
    real = mode_of(setup.bench, mock) == "hardware"
    return [
        str(setup.bench_path.resolve()),
        *(address_keys(setup.bench.instruments.values()) if real else []),
    ]


class Claim:
    def __init__(
        self, setup: Setup, mock: bool, interrupts: Interrupts, purpose: Literal["run", "check"]
    ) -> None:
        self.setup, self.mock, self.interrupts = setup, mock, interrupts
        self.holder = Holder.new(purpose, keys_of(setup, mock))
        self.file_key, *self.addresses = self.holder.keys
        self.guardian: Guardian | None = None
        self.news = News(setup, mock)
        self.switch_off: Callable[[], None] | None = (
            None  # through the run's own connections, once it has them
        )

    def look(self) -> None:
        """Pass on a reason to stop, if one has come up."""
        if stop := stops.stop_asked_of(self.holder):
            self.interrupts.stop(Interrupted(signal.SIGTERM, str(stop)))
        if (guardian := self.guardian) and (error := guardian.gone) and self.guardian:
            self.interrupts.stop(error)

    def _refuse_if_stopped(self) -> None:
        if self.holder.purpose == "run" and (stop := stops.standing_stop(self.holder.keys)):
            command = stops.release_command(str(self.setup.bench_path), self.mock, self.setup.overrides)
            raise stops.StoppedError(
                f"refused: this bench was {stop}. Once it may run again, give `{command}`"
            )

    @contextlib.contextmanager
    def lock(self, keys: list[str]) -> Iterator[None]:
        deadline_s, told = time.monotonic() + _WAIT_S, False
        with contextlib.ExitStack() as stack:
            while True:
                self._refuse_if_stopped()
                try:
                    stack.enter_context(hold(keys, self.holder))
                    break
                except BusyError as busy:
                    # A holder writes its note just after it has the lock.
                    unnamed = busy.holder is None and time.monotonic() < deadline_s - _WAIT_S + 1
                    passing = busy.holder and busy.holder.shutting_down and time.monotonic() < deadline_s
                    if not (unnamed or passing):
                        raise
                    if passing and not told:
                        _log.info("Waiting while another process switches this bench off")
                        told = True
                self.interrupts.check()
                time.sleep(_POLL_S / 2)
            self._refuse_if_stopped()
            yield


@contextlib.contextmanager
def claim_bench(
    setup: Setup, mock: bool, interrupts: Interrupts, purpose: Literal["run", "check"] = "run"
) -> Iterator[Claim]:
    """From here on ``testbed off`` stops this command, even before it has opened an instrument."""
    claim, over = Claim(setup, mock, interrupts, purpose), threading.Event()
    notices.show(claim.holder.keys)
    if purpose == "check" and (stop := stops.standing_stop(claim.holder.keys)):
        _log.warning("this bench was %s, and refuses runs until `testbed off --release`", stop)

    def listen() -> None:
        while not over.wait(_POLL_S):
            interrupts.listen()
            claim.look()

    OWN_CLAIMS[claim.holder.token] = claim
    try:
        with claim.lock([claim.file_key]):
            threading.Thread(target=listen, name="listening for off", daemon=True).start()
            try:
                yield claim
            finally:
                over.set()
                if not interrupts.forked:
                    claim.look()
    finally:
        del OWN_CLAIMS[claim.holder.token]
        if not interrupts.forked:
            stops.forget(claim.holder)
