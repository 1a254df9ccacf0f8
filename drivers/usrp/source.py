"""A USRP as the source. Its gain is fixed and the level is set in the samples."""

import atexit
import contextlib
import math
import threading

import numpy as np
from pydantic import Field

from drivers.context import Context
from drivers.roles import InstrumentError, ReadBack
from drivers.settings import SourceSettings
from drivers.usrp.chain import Chain
from drivers.usrp.playback import Playback
from drivers.usrp.radio import RadioSettings
from waveforms.arrays import Complex

SHARED_KEY = "usrp source"  # where a USRP receiver finds the bench's source in ``Context.shared``
_MOST_SAMPLES = 100_000_000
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
        self._lock = threading.RLock()
        self._tuning: tuple[float, float] | None = None  # the loaded carrier and rate
        self._waveform: Complex | None = None  # at unit power
        self._scaled: Complex | None = None
        self._playback: Playback | None = None
        self._wanted_on = False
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
                self._set_rate(sample_rate_hz)  # only trying tells; ``rf_on`` puts the loaded rate back
            elif self._tuning and sample_rate_hz != self._tuning[1]:
                raise self._chain.failure("another rate cannot be tried while sending. Turn RF off first")
            self._chain.check_carrier(frequency_hz)
            self._check_gain()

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
        low_db, high_db, _ = self._chain.gain_range_db()
        if not low_db <= self._settings.gain_db <= high_db:  # UHD would take the nearest, even the highest
            raise self._chain.refusal(f"gain_db is out of range. Choose from {low_db:g} to {high_db:g}")

    def _set_rate(self, rate_hz: float) -> None:
        if abs(self._chain.set_rate(rate_hz) / rate_hz - 1) > _RATE_TOLERANCE:
            raise self._chain.rate_refusal(rate_hz)

    def _tune(self, frequency_hz: float, rate_hz: float) -> None:
        """Put in force, and verify, everything that the level and the spectrum rest on."""
        chain, gain_db = self._chain, self._settings.gain_db
        with chain.errors(f"tune to {frequency_hz / 1e6:g} MHz at {rate_hz / 1e6:g} MS/s"):
            self._set_rate(rate_hz)
            chain.tune(frequency_hz)
            self._check_gain()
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

    def rf_on(self) -> None:
        with self._lock:
            if self._playback is not None and self._wanted_on:
                self.keep_playing()
                return
            self.rf_off()  # a burst whose end was not confirmed
            self._earlier_faults, self._wanted_on = 0, True
            self._play()

    def _play(self) -> None:
        chain, settings = self._chain, self._settings
        try:
            if self._scaled is None or self._tuning is None:
                raise chain.failure("RF on needs a waveform and a level. Load one and set the level first")
            self._tune(*self._tuning)
            for attempt in range(settings.retries + 1):
                if not self._wanted_on:  # another thread called ``rf_off``
                    return
                with chain.errors("start the burst"):
                    self._playback = Playback(chain, self._scaled, self._tuning[1], settings.delay_s(attempt))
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
