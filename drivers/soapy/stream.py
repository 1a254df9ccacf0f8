"""Samples that are fresh and without a gap, from modules that may have no time stamps and keep old samples."""

import math
import time
from typing import Any

import numpy as np

from drivers.soapy.modules import Module
from waveforms.arrays import Complex

_WAIT_S = 0.1  # one read, during which Ctrl-C has to wait
_MOST_A_READ = 1 << 17
_BLOCK = 4096  # a buffer's length is a multiple of this
_LINK_CURE = "Lower the sample rate, unload the host, or give the radio a USB port of its own"


class SpoiltError(Exception):
    """This capture is no good, but another may be."""

    def __init__(self, cause: str, cure: str = _LINK_CURE) -> None:
        super().__init__(f"{cause}. {cure}")
        self.cause = cause


class Stream:
    """It runs only during a capture. It stays set up in between, since a Pluto's LO is off without one."""

    def __init__(self, soapy: Any, device: Any, channel: int, module: Module, timeout_s: float) -> None:
        self._soapy, self._device, self._channel = soapy, device, channel
        self._module, self._timeout_s = module, timeout_s
        self._handle: Any = None
        self._next_ns: float | None = None  # when the next sample is due, on a radio with time stamps

    def close(self) -> None:
        handle, self._handle = self._handle, None
        if handle is not None:
            self._device.closeStream(handle)

    def _set_up(self, count: int) -> None:
        soapy, module = self._soapy, self._module
        if self._handle is not None and not module.renews_stream:
            return
        self.close()
        arguments = dict(module.stream_arguments)
        if module.whole_buffer:
            arguments[module.whole_buffer] = str(_BLOCK * math.ceil(count / _BLOCK))
        self._handle = self._device.setupStream(
            soapy.SOAPY_SDR_RX, soapy.SOAPY_SDR_CF32, [self._channel], arguments
        )

    def take(self, lead_in: int, count: int, rate_hz: float) -> Complex:
        """``count`` samples, the first of which was taken at least ``lead_in`` samples after this call."""
        self._set_up(lead_in + count)
        # The first transfer may hold what the radio had kept, and a gap is reported only with the next.
        spare = 0 if self._module.whole_buffer else int(self._device.getStreamMTU(self._handle))
        samples = np.zeros(spare + lead_in + count + spare, np.complex64)
        self._next_ns = None
        try:
            if code := self._device.activateStream(self._handle):
                raise SpoiltError(
                    f"the stream did not start ({self._soapy.errToStr(code)})", "Check the cable"
                )
            self._fill(samples, spare, rate_hz)
        finally:
            self._device.deactivateStream(self._handle)
        if not np.isfinite(samples).all():
            raise SpoiltError("some samples are not finite")
        return samples[spare + lead_in :][:count]

    def _fill(self, samples: Complex, spare: int, rate_hz: float) -> None:
        soapy, got, excused = self._soapy, 0, False
        patience_s = self._timeout_s + len(samples) / rate_hz
        deadline_s = time.monotonic() + patience_s
        while got < len(samples):
            expired = (
                time.monotonic() > deadline_s
            )  # before the read, so a stalled host is not a silent radio
            # The spare samples at the end get a read of their own, whose time stamp vouches for the one before.
            end = len(samples) - spare if got < len(samples) - spare else len(samples)
            room = samples[got : min(got + _MOST_A_READ, end)]
            result = self._device.readStream(self._handle, [room], len(room), timeoutUs=round(1e6 * _WAIT_S))
            if result.ret > 0:
                self._check_time(result, rate_hz)
                got, deadline_s = got + result.ret, time.monotonic() + patience_s
            elif result.ret == soapy.SOAPY_SDR_OVERFLOW and spare and not got and not excused:
                excused = True  # a HackRF keeps the flag of its last stream, and nothing has been read yet
            elif result.ret not in (0, soapy.SOAPY_SDR_TIMEOUT):
                raise SpoiltError(f"SoapySDR reported {soapy.errToStr(result.ret)}")
            elif got and self._module.whole_buffer:
                raise SpoiltError("the capture did not come as one buffer", "Use fewer blocks")
            elif expired:
                raise SpoiltError(
                    f"{got} of {len(samples)} samples came in {patience_s:.3g} s", "Check the cable"
                )

    def _check_time(self, result: Any, rate_hz: float) -> None:
        if not result.flags & self._soapy.SOAPY_SDR_HAS_TIME:
            return
        if self._next_ns is not None and abs(result.timeNs - self._next_ns) * 1e-9 * rate_hz > 0.5:
            raise SpoiltError("the time stamps show missing or stale samples")
        self._next_ns = result.timeNs + round(1e9 * result.ret / rate_hz)
