"""``testbed off``: end whatever holds the bench, then switch off all that can be reached."""

import contextlib
import logging
import random
import threading
import time
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from testbed.config.outputs import Outputs, read_outputs
from testbed.config.setup import Setup, load_setup
from testbed.live import notices, stops
from testbed.live.claim import OWN_CLAIMS, Claim
from testbed.live.guardian import hand_over
from testbed.live.interrupts import Interrupts
from testbed.live.locks import BusyError, Holder, address_keys, hold
from testbed.live.rig import Rig
from testbed.live.shutdown import NotSafeError, Shutdown, connections

_log = logging.getLogger("testbed")
_POLL_S = 0.05
_GRACE_S = 2.0  # for a kill to take effect, whoever sends it
_LONGEST_S = 120.0  # for a shutdown that shows signs of life


class _Eviction:
    """Takes each of a bench's locks from whoever holds it, or goes on without."""

    def __init__(self, holder: Holder, locks: contextlib.ExitStack) -> None:
        self._holder, self._locks = holder, locks
        self._asked: dict[str, stops.Ultimatum] = {}
        self._expired_s: dict[str, float] = {}
        self._unnamed_s: dict[str, float] = {}
        self.stopped: list[Holder] = []
        self.survivors: list[Holder] = []
        self.stuck_here: list[Claim] = []  # runs of this very process, which still have their connections

    def clear(self) -> None:
        """No lock is kept while it waits for another, or two ``off``s would shut out each other and the guardian."""
        began_s = time.monotonic()
        while True:
            with contextlib.ExitStack() as taken:
                waited_s = time.monotonic() - began_s
                settled = [self._take(key, taken, waited_s) for key in self._holder.keys]
                if all(settled):
                    self._locks.enter_context(taken.pop_all())
                    break
            time.sleep(random.uniform(0.5, 1.5) * _POLL_S)
        for other in self.stopped:
            if not other.process.alive:
                stops.forget(other)

    def _take(self, key: str, taken: contextlib.ExitStack, waited_s: float) -> bool:
        """Whether there is no more to wait for."""
        try:
            taken.enter_context(hold([key], self._holder))
        except OSError:  # a lock that cannot be made must not keep RF on
            return True
        except BusyError as busy:
            other = busy.holder
            if other is None or not other.process.alive:  # a child of a dead run may have its lock
                return waited_s - self._unnamed_s.setdefault(key, waited_s) > _GRACE_S
            self._unnamed_s.pop(key, None)
            if other.shutting_down:
                return other.process.suspended or waited_s > _LONGEST_S
            return self._give_up_on(other, waited_s)
        return True

    def _give_up_on(self, other: Holder, waited_s: float) -> bool:
        if other.token not in self._asked:
            _log.warning("stopping process %d, which holds the bench", other.process.number)
            self._asked[other.token] = stops.Ultimatum(other)
            self.stopped.append(other)
            if not stops.ask_to_stop(other, self._holder.keys) and other.token not in OWN_CLAIMS:
                _log.warning("the stop could not be recorded, so it will not keep a retry from the bench")
                other.process.terminate()
        ultimatum = self._asked[other.token]
        if claim := OWN_CLAIMS.get(other.token):
            claim.look()
            stuck = ultimatum.expired or claim.interrupts.thread is threading.current_thread()
            if stuck and claim not in self.stuck_here:
                self.stuck_here.append(claim)
            return stuck
        ultimatum.press()
        if ultimatum.expired or waited_s > _LONGEST_S:
            if time.monotonic() - self._expired_s.setdefault(other.token, time.monotonic()) > _GRACE_S:
                if other not in self.survivors:
                    self.survivors.append(other)
                return True
        else:
            self._expired_s.pop(other.token, None)
        return False


def _reachable(outputs: Outputs) -> Outputs:
    """Without what is simulated, or stops with its run. An instrument that has no address is unusable."""
    real = {name: settings for name, settings in outputs.instruments.items() if settings.driver != "sim"}
    real = {name: settings for name, settings in real.items() if not settings.STOPS_WITH_PROCESS}
    blank = {name: f"fill in {name}.address" for name, settings in real.items() if settings.lacks_address}
    kept = {name: settings for name, settings in real.items() if name not in blank}
    return replace(outputs, instruments=kept, unusable=outputs.unusable | blank)


def _switch_off_hardware(outputs: Outputs, holder: Holder) -> list[str]:
    shutdown = Shutdown(outputs)

    def attempt() -> None:
        with connections(outputs, hasty=shutdown.hasty) as reach:
            shutdown.attempt(reach)

    shutdown.insist(attempt)
    if not shutdown.worth_retrying:
        return shutdown.problems
    return [*shutdown.problems, hand_over(None, outputs, holder, bias=not shutdown.bias_settled)]


def _rehearse(setup: Setup) -> list[str]:
    """On emulators of its own, since those of a mocked run end with it."""
    rig = Rig(setup.bench, setup.bench_path.parent, mock=True)
    shutdown = Shutdown(Outputs.of(setup.bench, setup.bench_path.parent))
    try:
        shutdown.attempt(rig.reach)
    finally:
        rig.close()
    return shutdown.problems


def _switch_off(path: Path, outputs: Outputs, setup: Setup | None, mock: bool, release: bool) -> None:
    addresses = {address.strip().lower() for address in outputs.addresses} - {""}
    addresses |= set(address_keys(outputs.instruments.values()))
    holder = Holder.new("off", [str(path.resolve()), *([] if mock else sorted(addresses))])
    notices.show(holder.keys)
    stops.note_off(holder)
    with Interrupts() as interrupts, interrupts.held(), contextlib.ExitStack() as locks:
        eviction = _Eviction(holder, locks)
        eviction.clear()
        if not release and any(other.purpose == "run" for other in eviction.stopped):
            _log.info("Other terminals and jobs cannot run on this bench until `testbed off --release`")

        problems, reachable = list[str](), _reachable(outputs)
        if own := [claim.switch_off for claim in eviction.stuck_here if claim.switch_off]:
            for action in own:
                action()
        elif mock:
            problems = _rehearse(setup) if setup else []
        elif reachable.instruments:
            problems = _switch_off_hardware(reachable, holder)
        elif reachable.unusable:
            raise ValueError(
                f"nothing could be switched off from {path}: {'; '.join(reachable.unusable.values())}. "
                "With emulators, add --mock"
            )
        for other in eviction.survivors:
            radio = (source := outputs.instruments.get("source")) and source.STOPS_WITH_PROCESS
            text = f"process {other.process.number} could not be ended; it stops when it next wakes"
            if radio:
                problems.append(f"source: RF MAY STILL BE ON, since {text}")
            else:
                _log.warning("%s", text)
        if problems:
            raise NotSafeError(problems)
        if release:
            stop = stops.release_stop(holder.keys)
            _log.info("%s", f"Released. This bench had been {stop}" if stop else "This bench was not stopped")


def switch_off(setup: Setup, *, mock: bool = False, release: bool = False) -> None:
    """Make the bench safe, after stopping any run that holds it. Raises, naming what is out of reach.

    Once a run has been stopped, only this terminal or program can start another, until ``release``.
    """
    _switch_off(setup.bench_path, Outputs.of(setup.bench, setup.bench_path.parent), setup, mock, release)


def switch_off_file(path: Path, overrides: Iterable[str], *, mock: bool, release: bool) -> Outputs:
    """The same from a bench file, whatever else is wrong with it. Returns what it found to switch off."""
    setup = None
    try:
        setup = load_setup(path, None, overrides)
        outputs = Outputs.of(setup.bench, path.parent)
    except (ValueError, OSError) as fault:
        try:
            outputs = read_outputs(path, overrides)
        except (ValueError, OSError):
            _switch_off(
                path, Outputs.from_tree({}, path.parent), None, True, release
            )  # a run is still stopped
            raise fault from None
        _log.warning("%s\nSwitching off all the same.", fault)
    _switch_off(path, outputs, setup, mock, release)
    return outputs
