"""A command's open instruments and their guardian, from the first connection to the end of the shutdown."""

import time
from typing import Any

from drivers.roles import InstrumentError, StoringSource, offering
from testbed.config.outputs import Outputs
from testbed.live import stops
from testbed.live.claim import Claim
from testbed.live.guardian import Guardian, hand_over
from testbed.live.rig import Rig
from testbed.live.shutdown import NotSafeError, Shutdown

_CONNECTING_S = 2.0


class Session:
    def __init__(self, claim: Claim, powered: bool) -> None:
        bench, folder = claim.setup.bench, claim.setup.bench_path.parent
        self.claim, self._powered = claim, powered
        self._outputs = Outputs.of(bench, folder)
        self.rig = Rig(bench, folder, claim.mock)
        self.rig.context.transcript.on_line = self._on_exchange
        self._answerable = False  # for what is on, so that the shutdown has to be confirmed
        self._ended = self._shutting_down = False

    def beat(self) -> None:
        self.claim.news.tell()
        if self.claim.guardian:
            self.claim.guardian.beat()

    def show_life(self) -> None:
        self.beat()
        stops.show_life(self.claim.holder)

    def _on_exchange(self) -> None:
        if self._shutting_down:
            self.show_life()
        else:
            self.beat()
            self.claim.interrupts.check_once()  # no signal can break into a run in a thread

    def open(self) -> None:
        # Emulators and the simulator end with this process, and leave nothing to guard.
        if self._powered and self.rig.mode == "hardware":
            self.claim.guardian = Guardian(self._outputs, self.claim.holder, self.rig.bench.guardian.hang_s)
        for name in self.rig.bench.instruments:
            instrument = self._connect(name)
            if name == "source":
                self._answerable = True
                instrument.rf_off()
                self._answerable = False
        self._answerable = True
        self.claim.switch_off = self.require_down

    def _connect(self, name: str) -> Any:
        """An instrument that takes one client may need a moment to forget the last one."""
        deadline_s = time.monotonic() + _CONNECTING_S
        while self.rig.mode == "hardware" and time.monotonic() < deadline_s:
            try:
                return self.rig.reach(name)
            except InstrumentError as error:
                if not isinstance(error.__cause__, OSError) or time.monotonic() > deadline_s:
                    raise
            time.sleep(0.2)
            self.claim.interrupts.check()
        return self.rig.reach(name)

    def _shut_down(self) -> Shutdown:
        shutdown = Shutdown(self._outputs, bias=self._powered, beat=self.show_life)
        self._shutting_down = True
        try:
            self.show_life()
            shutdown.insist(lambda: shutdown.attempt(self.rig.reach))
        finally:
            self._shutting_down = False
        if not shutdown.problems:
            self.claim.news.tell_down()
        return shutdown

    def require_down(self) -> None:
        if problems := self._shut_down().problems:
            raise NotSafeError(problems)

    def _found_cold(self) -> bool:
        """After an instrument would not open. Unless the drain is seen to be on, there is nothing to insist on."""
        if not (self._powered and self._outputs.has("drain")):
            return True
        try:
            return not self.rig.reach("drain").is_on()
        except Exception:
            return True

    def end(self, failure: BaseException | None) -> None:
        with self.claim.interrupts.held():
            if self._ended or self.claim.interrupts.forked:
                return
            self.claim.interrupts.defer()
            self._ended, self.claim.switch_off, shutdown = True, None, None
            self.claim.news.tell(doing="switching off")
            try:
                if self._answerable or not self._found_cold():
                    shutdown = self._shut_down()
                else:
                    self._tell_of_unreached(failure)
            finally:
                self._shutting_down = True
                store = offering(self.rig.instruments.get("source"), StoringSource)
                if store and (shutdown is None or shutdown.problems or self._stop_is_pending(failure)):
                    store.leave_stored()  # neither the guardian nor the user must wait for it
                self.rig.close()  # first, for an instrument that takes one client
                guardian, self.claim.guardian = self.claim.guardian, None
            problems = shutdown.problems if shutdown else []
            if shutdown and shutdown.worth_retrying and self.rig.mode == "hardware":
                holder = self.claim.holder
                problems.append(hand_over(guardian, self._outputs, holder, bias=not shutdown.bias_settled))
            elif guardian:
                guardian.dismiss()
        if problems:
            told = failure is None or isinstance(failure, NotSafeError | KeyboardInterrupt)
            raise NotSafeError(
                problems if told else [*problems, f"the run had stopped because: {failure}"]
            ) from failure

    def _stop_is_pending(self, failure: BaseException | None) -> bool:
        signalled = isinstance(failure, KeyboardInterrupt) or self.claim.interrupts.signalled
        return bool(signalled or stops.stop_asked_of(self.claim.holder))

    def _tell_of_unreached(self, failure: BaseException | None) -> None:
        unreached = [name for name in self._outputs.instruments if name not in self.rig.instruments]
        if unreached and isinstance(failure, InstrumentError):
            what = "RF" if unreached[0] == "source" else "the bias"
            failure.args = (
                f"{failure}\nNothing was switched on, but if {what} was left on, IT MAY STILL BE ON.",
            )
