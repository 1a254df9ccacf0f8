"""A USRP as the source. Its gain is fixed and the level is set in the samples."""

import atexit
import contextlib
import logging
import math
import threading

import numpy as np
from pydantic import Field

from drivers.context import Context
from drivers.roles import InstrumentError, ReadBack
from drivers.settings import SourceSettings
from drivers.usrp.chain import Chain
from drivers.usrp.families import B2XX, B2XX_FRAMES, FRAME_SAMPLES
from drivers.usrp.playback import Playback
from drivers.usrp.radio import RadioSettings
from waveforms.arrays import Complex

SHARED_KEY = "usrp source"  # where a USRP receiver finds the bench's source in ``Context.shared``
_log = logging.getLogger("testbed")
_MOST_SAMPLES = 100_000_000
_LEAST_BUFFER_S = 0.02
_SILENCE = np.zeros(1024, np.complex64)
_LOWEST_DBFS = -80.0  # three steps of a 16-bit sample
_RATE_TOLERANCE = 1e-7  # far below a crystal's own error


class UsrpSourceSettings(SourceSettings, RadioSettings):
    STOPS_WITH_PROCESS = True
    KNOWS_ITS_LEVEL = False

    gain_db: float = 0.0
    full_scale_dbm: float = Field(ge=-150, le=60)  # the most that a sample of magnitude 1 gives at that gain
    max_amplitude: float = Field(0.7, gt=0, le=1)


class UsrpSource:
    Settings = UsrpSourceSettings

    def __init__(self, settings: UsrpSourceSettings, context: Context, name: str) -> None:
        self._settings, self._shared = settings, context.shared
        self._chain = Chain("tx", settings, context, name)
        self.radio = self._chain.radio
        self.full_scale_dbm, self.lo_offset_hz = settings.full_scale_dbm, settings.lo_offset_hz
        self._lock = threading.RLock()
        self._tuning: tuple[float, float] | None = None  # the loaded carrier and rate
        self._waveform: Complex | None = None  # at unit power
        self._scaled: Complex | None = None
        self._playback: Playback | None = None
        self._wanted_on = self._silent = self._warned = False
        self._served: set[tuple[float, float]] = set()  # carriers and rates that have been tried
        self._earlier_faults = 0
        self._shared[SHARED_KEY] = self
        atexit.register(self.close)  # Python's own teardown could free the device under the thread

    def identity(self) -> str:
        return self._chain.identity

    def read_back(self) -> ReadBack:
        return self._chain.state | {"full_scale_dbm": self._settings.full_scale_dbm}

    def close(self) -> None:
        """Also ends the burst, which cannot go on without the host."""
        atexit.unregister(self.close)
        if self._shared.get(SHARED_KEY) is self:
            del self._shared[SHARED_KEY]
        try:
            self.rf_off()
        finally:
            if not (self._playback and self._playback.sending):
                self._playback = None
                self._chain.close()

    def check(self, frequency_hz: float, sample_rate_hz: float, samples: int, peak_dbm: float) -> None:
        self._check_peak(peak_dbm)
        if samples > _MOST_SAMPLES:
            raise self._chain.refusal(f"{samples} samples are over its {_MOST_SAMPLES}. Use fewer blocks")
        with self._lock, self._chain.errors(f"send at {sample_rate_hz / 1e6:g} MS/s"):
            if self._playback is None:
                if (frequency_hz, sample_rate_hz) in self._served:
                    return  # the amplifier may be biased by now, and a master clock must not move under it
                self._set_rate(sample_rate_hz)  # only trying tells; ``rf_on`` puts the loaded rate back
            elif self._tuning and sample_rate_hz != self._tuning[1]:
                raise self._chain.failure("another rate cannot be tried while sending. Turn RF off first")
            self._chain.check_carrier(frequency_hz)
            self._check_gain()
            self._check_buffer(sample_rate_hz)
            self._served.add((frequency_hz, sample_rate_hz))

    def _check_buffer(self, rate_hz: float) -> None:
        frames = self.radio.arguments.get("num_send_frames", "")
        if self.radio.family is not B2XX or not frames.isdecimal() or int(frames) >= B2XX_FRAMES:
            return
        if (buffer_s := int(frames) * FRAME_SAMPLES / rate_hz) < _LEAST_BUFFER_S and not self._warned:
            self._warned = True
            _log.warning(
                "%s: num_send_frames=%s lasts %.1f ms, so a busy host will underflow; set num_send_frames=%d",
                self._chain.label,
                frames,
                1e3 * buffer_s,
                B2XX_FRAMES,
            )

    def _check_peak(self, peak_dbm: float) -> None:
        settings = self._settings
        most_dbm = settings.full_scale_dbm + 20 * math.log10(settings.max_amplitude)
        if not peak_dbm <= most_dbm + 1e-6:
            raise self._chain.refusal(
                f"a peak of {peak_dbm:.2f} dBm is over the {most_dbm:.2f} dBm that it gives at "
                f"{settings.max_amplitude:g} of full scale. Lower the level by {peak_dbm - most_dbm:.2f} dB, "
                "or raise gain_db and declare the new full_scale_dbm"
            )

    def _check_gain(self) -> None:
        (low_db, high_db, step_db), gain_db = self._chain.gain_range_db(), self._settings.gain_db
        if not low_db <= gain_db <= high_db:  # UHD would take the nearest, even the highest
            raise self._chain.refusal(f"gain_db is out of range. Choose from {low_db:g} to {high_db:g}")
        if step_db > 0 and abs(math.remainder(gain_db - low_db, step_db)) > 0.01:
            below_db = gain_db - (gain_db - low_db) % step_db
            raise self._chain.refusal(f"its gain has steps of {step_db:g} dB. Set gain_db = {below_db:g}")

    def would_retune(self, frequency_hz: float, sample_rate_hz: float) -> bool:
        """Whether loading this may make the radio calibrate its transmitter, with a tone that reaches the port."""
        return self._chain.would_retune(frequency_hz, sample_rate_hz)

    def hush(self) -> None:
        """With RF off: take the lowest gain, until the next burst."""
        with self._lock, self._chain.errors("lower the gain"):
            if self._playback is not None:
                raise self._chain.failure("the gain is changed with RF off")
            self._chain.set_gain(self._chain.gain_range_db()[0])

    def _set_rate(self, rate_hz: float) -> None:
        chain = self._chain
        if chain.would_move_clock(rate_hz):
            self.hush()
        missed = abs(chain.set_rate(rate_hz) / rate_hz - 1) > _RATE_TOLERANCE
        # Calibration would take a source's droop for the receiver's, and so spoil the ACLR.
        if missed or (chain.droops() and self.radio.clock_is_fixed):
            raise chain.rate_refusal(rate_hz)

    def _tune(self, frequency_hz: float, rate_hz: float) -> None:
        """Put in force, and verify, everything that the spectrum rests on."""
        chain = self._chain
        with chain.errors(f"tune to {frequency_hz / 1e6:g} MHz at {rate_hz / 1e6:g} MS/s"):
            if chain.would_retune(frequency_hz, rate_hz):
                self.hush()
            self._set_rate(rate_hz)
            chain.tune(frequency_hz)
            self._check_gain()

    def _raise_gain(self) -> None:
        chain, gain_db = self._chain, self._settings.gain_db
        with chain.errors("set the gain"):
            if abs((actual_db := chain.set_gain(gain_db)) - gain_db) > 0.01:
                raise chain.refusal(
                    f"gain_db = {gain_db:g} became {actual_db:g}. Set that, and declare its full_scale_dbm"
                )

    def load(self, samples: Complex, sample_rate_hz: float, frequency_hz: float) -> None:
        with self._lock:
            self.rf_off()
            self._waveform = self._scaled = None
            self._chain.state.pop("level_dbm", None)
            exact = np.asarray(samples, np.complex128)
            rms = math.sqrt(np.mean(np.abs(exact) ** 2)) if exact.ndim == 1 and exact.size else 0.0
            if not 0 < rms < math.inf:
                raise self._chain.refusal("the waveform must be one row of finite samples, not all zero")
            self._tune(frequency_hz, sample_rate_hz)
            if self._chain.droops():
                self._chain.note("! the master clock is an odd multiple of the rate: the band's edges droop")
            self._waveform, self._tuning = exact / rms, (frequency_hz, sample_rate_hz)

    def set_level(self, level_dbm: float) -> float:
        with self._lock:
            if self._waveform is None or self._playback is not None:
                raise self._chain.failure("the level is set after loading a waveform, with RF off")
            self._check_peak(level_dbm + 20 * math.log10(np.abs(self._waveform).max()))
            level_dbfs = level_dbm - self._settings.full_scale_dbm
            if level_dbfs < _LOWEST_DBFS:
                raise self._chain.refusal(
                    f"{level_dbm:.1f} dBm is {-level_dbfs:.0f} dB under full scale, too little for its "
                    "samples. Raise the level, or lower gain_db and declare the new full_scale_dbm"
                )
            self._scaled = (self._waveform * 10 ** (level_dbfs / 20)).astype(np.complex64)
            self._chain.record(level_dbm=level_dbm, level_dbfs=level_dbfs)
            return level_dbm

    def rf_on(self, *, silent: bool = False) -> None:
        """A ``silent`` burst is all zeros, so that only the LO's leakage comes out."""
        with self._lock:
            if self._playback is not None and self._wanted_on and silent == self._silent:
                self.keep_playing()
                return
            self.rf_off()  # a burst whose end was not confirmed
            self._earlier_faults, self._wanted_on, self._silent = 0, True, silent
            self._play()

    def _play(self) -> None:
        chain, settings = self._chain, self._settings
        period = _SILENCE if self._silent else self._scaled
        try:
            if period is None or self._tuning is None:
                raise chain.failure("RF on needs a waveform and a level. Load one and set the level first")
            self._tune(*self._tuning)
            self._raise_gain()
            for attempt in range(settings.retries + 1):
                if not self._wanted_on:  # another thread called ``rf_off``
                    return
                with chain.errors("start the burst"):
                    self._playback = Playback(chain, period, self._tuning[1], settings.delay_s(attempt))
                    self._playback.start()
                self._check_alive(self._playback)
                if not self._playback.late:
                    return
                self._end_burst()
            raise chain.failure(
                f"the burst was late {settings.retries + 1} times. Raise start_delay_s, or unload the host"
            )
        except BaseException:
            with contextlib.suppress(InstrumentError):  # the next ``rf_off`` tries again, and reports
                self.rf_off()
            raise

    def _check_alive(self, playback: Playback) -> None:
        if playback.error is not None:
            raise self._chain.failure(f"playback died ({playback.error}). Check the radio's power and cable")

    def _end_burst(self) -> None:
        if self._playback is not None:
            self._playback.stop()
            self._playback = None

    def rf_off(self) -> None:
        self._wanted_on = False
        if playback := self._playback:
            playback.ask_to_stop()  # at once, whoever holds the lock
        with self._lock:
            playback = self._playback
            self._end_burst()
            self._earlier_faults += playback.faults.total() if playback else 0

    @property
    def playing(self) -> bool:
        return self._playback is not None

    def faults(self) -> int:
        """Underflows, lost or late packets, losses of lock and restarts since ``rf_on``.

        A capture during which this rose is not of the waveform. Raises if playback has died.
        """
        with self._lock:
            if (playback := self._playback) is None:
                return self._earlier_faults
            with self._chain.errors("read the state of playback"):
                if unlocked := self._chain.unlocked():
                    self._chain.note(f"< {unlocked}")
                    self._earlier_faults += 1
                playback.collect()
            self._check_alive(playback)
            return self._earlier_faults + playback.faults.total()

    def keep_playing(self) -> None:
        """Restart a burst that should be on and has died. After an underflow a radio goes on by itself."""
        with self._lock:
            playback = self._playback
            if self._wanted_on and playback is not None and (playback.error is not None or playback.late):
                self._end_burst()
                self._earlier_faults += playback.faults.total() + 1
                self._play()
