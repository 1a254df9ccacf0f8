"""One timed burst that loops a waveform from a thread, and what the radio reports about it."""

import contextlib
import math
import threading
import time
from collections import Counter

import numpy as np

from drivers.usrp.chain import Chain
from drivers.usrp.radio import seconds_between, wait_for
from waveforms.arrays import Complex

_CHUNK_S = 0.02  # one send: long enough to keep Python out of the way, short enough to stop promptly
_WAIT_S = 0.1
_AHEAD_S = 0.25  # the most that is queued, since it all plays out after RF off is asked for
_REPORT_LATENCY_S = 0.003  # allowed for an event to travel from the radio
_MOST_EVENTS = 4096  # in one look, since a starved radio reports without end
_TAIL = np.zeros(64, np.complex64)  # ends the burst, and leaves the interpolation filters empty


class Playback:
    def __init__(self, chain: Chain, period: Complex, rate_hz: float, delay_s: float) -> None:
        self._chain, self._types, self._delay_s = chain, chain.radio.uhd.types, delay_s
        self._period, self._chunk = len(period), math.ceil(_CHUNK_S * rate_hz)
        # UHD checks neither type nor stride, and would send any other bytes as noise at full scale.
        self._loop = np.resize(period.astype(np.complex64), self._period + self._chunk)
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, name="usrp playback", daemon=True)
        self._events_lock = threading.Lock()
        self._rate_hz = rate_hz
        self._on_air_s = -math.inf  # on the host's clock, once it is known
        self._begun = self._ending = self._acknowledged = False
        self.faults: Counter[str] = Counter()
        self.error: str | None = None  # why the thread died

    @property
    def late(self) -> bool:
        """The start time was missed, after which a radio may drop the whole burst."""
        return "time_error" in self.faults

    @property
    def sending(self) -> bool:
        return self._thread.is_alive()

    def start(self) -> None:
        """Return once the burst is on air, or known to be ``late`` or to have an ``error``."""
        chain = self._chain
        self._take_events(0.0)  # an earlier burst's
        self._start = chain.radio.time_in(self._delay_s)
        chain.note(f"> burst at {self._start.get_real_secs():.3f} s, looping {self._period} samples")
        self._thread.start()
        if not wait_for(self._started, self._delay_s + chain.settings.timeout_s):
            raise chain.failure("the burst did not start. Check the radio's link and its clock_source")
        self.collect()

    def _started(self) -> bool:
        if self.error is not None or self._stop.is_set():
            return True
        if not self._begun:
            return False
        asked_s = time.monotonic()
        if (since_s := seconds_between(self._start, self._chain.radio.device.get_time_now(0))) > 0:
            self._on_air_s = asked_s - since_s
        return since_s > 0

    def _run(self) -> None:
        try:
            self._send_until_stopped()
        except Exception as error:
            self.error = " ".join(str(error).split()) or type(error).__name__
            self._chain.note(f"! playback died: {self.error}")
        with contextlib.suppress(Exception):  # ``stop`` tries again, and reports
            self.collect(0.0)  # so that no earlier acknowledgement passes for this burst's
        self._ending = True
        with contextlib.suppress(Exception):
            self._end_burst()

    def _send_until_stopped(self) -> None:
        metadata = self._types.TXMetadata()
        metadata.start_of_burst = metadata.has_time_spec = True
        metadata.time_spec = self._start
        sent, idle = 0, 0
        patience = (self._delay_s + self._chain.settings.timeout_s) / _WAIT_S
        while not self._stop.wait(
            max(sent / self._rate_hz - (time.monotonic() - self._on_air_s) - _AHEAD_S, 0)
        ):
            position = sent % self._period
            taken = self._chain.streamer.send(
                self._loop[position : position + self._chunk], metadata, _WAIT_S
            )
            if taken:
                metadata.start_of_burst = metadata.has_time_spec = False
                sent, idle, self._begun = sent + taken, 0, True
            elif (idle := idle + 1) > patience:
                raise TimeoutError("the radio stopped taking samples")

    def _end_burst(self) -> None:
        metadata = self._types.TXMetadata()
        metadata.end_of_burst = True
        self._chain.streamer.send(_TAIL, metadata, _WAIT_S)

    def _take_events(self, wait_s: float) -> Counter[str]:
        events: Counter[str] = Counter()
        metadata = self._types.TXAsyncMetadata()
        while events.total() < _MOST_EVENTS and self._chain.streamer.recv_async_msg(metadata, wait_s):
            events[metadata.event_code.name] += 1
            wait_s = 0.0
        return events

    def collect(self, wait_s: float = _REPORT_LATENCY_S) -> None:
        """Bring ``faults`` up to now. Underflows and late data show nowhere but in these events."""
        with self._events_lock:
            events = self._take_events(wait_s)
            if events.pop("burst_ack", 0) and self._ending:
                self._acknowledged = True
            self.faults += events
        for event, count in events.items():
            self._chain.note(f"< {event} × {count}")

    def ask_to_stop(self) -> None:
        self._stop.set()

    def stop(self) -> None:
        """End the burst and wait for the radio's word that its last sample has gone."""
        self.ask_to_stop()
        if self._thread.ident is None:
            return
        chain = self._chain
        chain.note("> end of burst")
        self._thread.join(chain.settings.timeout_s + 2 * _WAIT_S)
        self._repeat_at_s, problem = time.monotonic() + _WAIT_S, "no acknowledgement"
        try:
            if self.sending:
                problem = "UHD is stuck in send"
            elif wait_for(self._ended, self._delay_s + chain.settings.timeout_s):
                chain.note("< burst_ack")
                return
        except Exception as error:
            problem = " ".join(str(error).split())
        raise chain.failure(
            f"RF off is not confirmed ({problem}). A radio that gets no samples falls silent, "
            "but switch it off to be sure"
        )

    def _ended(self) -> bool:
        self.collect()
        if not self._acknowledged and time.monotonic() >= self._repeat_at_s:
            # The end may not have fitted in, and a dropped burst is not acknowledged. Zeros queue behind it.
            self._end_burst()
            self._repeat_at_s = time.monotonic() + _WAIT_S
            self.collect()
        return self._acknowledged
