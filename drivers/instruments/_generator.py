"""What vector signal generators have in common: the order of steps that keeps the output safe."""

import hashlib
import logging
import math
import re
from abc import ABC, abstractmethod
from contextlib import suppress

import numpy as np
from pydantic import Field

from drivers.context import Context
from drivers.instruments._memory import Catalogue, Memory
from drivers.roles import InstrumentError, UnsupportedError
from drivers.scpi.instrument import ScpiInstrument
from drivers.scpi.session import RefusedError, ScpiSettings, Value, queries_of
from drivers.settings import SourceSettings
from waveforms.arrays import Complex

_log = logging.getLogger("testbed")
_FEWEST_SAMPLES = 512
_TIDYING_S = 1.0  # `testbed off` kills a run that is silent for twice as long
_NO_SUCH_FILE = re.compile(r"^-256\b|not found", re.IGNORECASE)
MARK = "([0-9A-F]{16})"  # in a file's name. It follows from the content, so no other waveform can pass for this one


class GeneratorSettings(SourceSettings, ScpiSettings):
    max_samples: int = Field(32_000_000, ge=_FEWEST_SAMPLES, le=200_000_000)  # the smallest memory option


class Generator(ScpiInstrument, ABC):
    # Each driver's headers.
    _output: str
    _frequency: str
    _level: str
    _level_offset: str
    _ceiling: str
    _clock: str
    _arb_state: str
    _selection: tuple[str, ...]  # the query that shows which waveform is selected, if it has one
    _reads_content = False  # that query shows a file's content, so a file can be overwritten under any name
    _peak_queries: tuple[str, ...] = ()  # of _confirm_peak

    def __init__(self, settings: GeneratorSettings, context: Context, name: str) -> None:
        super().__init__(settings, context, name)
        self._max_samples = settings.max_samples
        self._crest_db: float | None = None  # of the waveform, once it is loaded
        self._level_dbm: float | None = None
        self._used = False
        self._memory = Memory()
        self._deletes = True  # until it has refused to
        self._only_file: str | None = None  # the mark of the file that is then overwritten
        self._loaded: tuple[Complex, float, bool] | None = None  # as given to _play
        self._sign = ""  # what the answer to _selection holds while the loaded waveform is selected
        self._highest_peak_dbm = -math.inf  # that has been set at this carrier

    @abstractmethod
    def _prepare(self) -> None:
        """With RF off, clear whatever the last user left that would change the signal."""

    @abstractmethod
    def _catalogue(self) -> Catalogue | None:
        """None if it does not say what it holds."""

    @abstractmethod
    def _upload(self, mark: str, samples: Complex, sample_rate_hz: float) -> None:
        """Store these samples, whose peak magnitude is 1."""

    @abstractmethod
    def _select(self, mark: str, samples: Complex, sample_rate_hz: float, refusable: bool) -> None:
        """Leave them playing with RF off, and read back that it is they. ``refusable`` is for ``running``."""

    @abstractmethod
    def _deletion(self, mark: str) -> str:
        """The command."""

    @abstractmethod
    def _playing(self) -> dict[str, Value]:
        """The settings without which RF on would give something other than the waveform."""

    @abstractmethod
    def _confirm_peak(self, peak_dbm: float) -> None:
        """Check the level just set against what else the generator can tell."""

    @abstractmethod
    def _switch_on(self) -> None: ...

    def check(self, frequency_hz: float, sample_rate_hz: float, samples: int, peak_dbm: float) -> None:
        self._check_signal(frequency_hz, sample_rate_hz, samples)
        self._require("a peak", peak_dbm, *self._level_range_dbm(), "dBm")
        self._require_under_ceiling(peak_dbm)

    def _ceiling_under_dbm(self, peak_dbm: float) -> float | None:
        """The generator's own level limit, if it is in force and under this peak."""
        ceiling_dbm = self._scpi.number(f"{self._ceiling}?")
        return ceiling_dbm if ceiling_dbm < peak_dbm else None

    def _use_dbm(self) -> None:
        self._scpi.configure({"UNIT:POW": "DBM"})

    def _require_under_ceiling(self, peak_dbm: float) -> None:
        """The generator's own limit is someone's protection, and holds the output down without showing."""
        if (ceiling_dbm := self._ceiling_under_dbm(peak_dbm)) is not None:
            raise UnsupportedError(
                f"{self._name}: a peak of {peak_dbm:.1f} dBm is over the level limit set on the generator, "
                f"{ceiling_dbm:g} dBm. Lower the level, or raise that limit on the generator."
            )

    def _check_signal(self, frequency_hz: float, sample_rate_hz: float, samples: int) -> None:
        self._require_hz("a carrier", frequency_hz, self._frequency, self._limit(f"{self._frequency}:OFFS?"))
        self._require_hz("a sample rate", sample_rate_hz, self._clock)
        advice = "Use fewer blocks, or raise max_samples if it has more memory."
        self._require("a waveform", samples * _repeats(samples), 1, self._max_samples, "samples", advice)

    def _level_range_dbm(self) -> tuple[float, float]:
        self._keep("unit", self._use_dbm)
        offset_db = self._limit(f"{self._level_offset}?")
        low, high = (self._limit(f"{self._level}? {end}") - offset_db for end in ("MIN", "MAX"))
        return low, high

    def load(self, samples: Complex, sample_rate_hz: float, frequency_hz: float) -> None:
        self._load(samples, sample_rate_hz, frequency_hz, again=False)

    def load_and_keep(self, samples: Complex, sample_rate_hz: float, frequency_hz: float) -> None:
        self._load(samples, sample_rate_hz, frequency_hz, again=True)

    def _load(self, samples: Complex, sample_rate_hz: float, frequency_hz: float, again: bool) -> None:
        self.rf_off()
        magnitudes = np.abs(samples).astype(float)
        if magnitudes.ndim != 1 or not 0 < (peak := magnitudes.max(initial=0)) < math.inf:
            raise ValueError(f"{self._name}: a waveform is one row of finite samples, not all zero")
        self._check_signal(frequency_hz, sample_rate_hz, len(samples))
        crest_db = -10 * math.log10(np.mean((magnitudes / peak) ** 2))
        carrier_hz, level_dbm = round(frequency_hz, 2), self._level_dbm
        if carrier_hz != self._state.get("frequency_hz"):
            self._highest_peak_dbm = -math.inf
        self._crest_db = self._level_dbm = None
        self._state, self._used = {}, True
        self._keep_prepared(self._start_afresh)
        self._check_signal(frequency_hz, sample_rate_hz, len(samples))  # a preset may have moved the limits
        if level_dbm is None or level_dbm + crest_db > self._highest_peak_dbm:
            self._park()  # the old level under a new crest factor could be out of range
        self._scpi.ensure(self._frequency, carrier_hz)
        period = np.tile(np.asarray(samples, np.complex128) / peak, _repeats(len(samples)))
        self._play(period, sample_rate_hz, again)
        self._crest_db, self._loaded = crest_db, (period, sample_rate_hz, again)
        self._state |= {"frequency_hz": carrier_hz, "sample_rate_hz": sample_rate_hz, "samples": len(period)}

    def _play(self, period: Complex, sample_rate_hz: float, again: bool) -> None:
        content = hashlib.sha256(period.tobytes() + float(sample_rate_hz).hex().encode())
        mark = content.hexdigest()[:16].upper()
        try:
            if mark in self._memory.held:
                with suppress(RefusedError):  # someone may have deleted it
                    self._select(self._only_file or mark, period, sample_rate_hz, refusable=True)
                    self._memory.use(mark, len(period), again)
                    return
                del self._memory.held[mark]
            if self._memory.held and self._deletes:
                self._delete(self._memory.to_evict(len(period), self._catalogue()))
            if self._only_file:
                self._stop_playing()
                self._memory.held.clear()
            self._memory.use(mark, len(period), again)  # first, since an upload that fails may leave a file
            self._upload(self._only_file or mark, period, sample_rate_hz)
            self._select(self._only_file or mark, period, sample_rate_hz, refusable=False)
        except BaseException:
            self._scpi.distrust()  # so that the next load starts afresh, whatever cut this one short
            raise

    def _stop_playing(self) -> None:
        self._keep("playing", lambda: self._scpi.configure({self._arb_state: False}), False)

    def _start_playing(self) -> None:
        stopped = self._scpi.applied.pop(f"{self._name} playing", None) is False
        if stopped or not self._scpi.flag(f"{self._arb_state}?"):
            self._scpi.run(f"{self._arb_state} 1")

    def _require_selected(self, sign: str) -> None:
        found, self._sign = self._scpi.query(self._selection[0]), sign
        what = f"its waveform reads {found[:80]}, which is not the file just sent or selected"
        self._scpi.require(sign.upper() in found.upper(), what, "Check its free memory, and its front panel.")

    def _delete(self, marks: list[str]) -> None:
        if marks:
            self._stop_playing()  # a file that is playing cannot be deleted
        for mark in marks:
            self._memory.held.pop(mark, None)
            try:
                with self._scpi.running(self._deletion(mark), refusable=True):
                    pass
            except RefusedError as error:
                if not _NO_SUCH_FILE.search(error.reported):
                    self._give_up_deleting(mark, error)
                    return

    def _give_up_deleting(self, mark: str, error: RefusedError) -> None:
        """The file that would not go is the one to overwrite, since that takes no more room."""
        self._deletes, self._only_file = False, mark if self._reads_content else None
        instead = "one file is overwritten from now on" if self._reads_content else "its memory may fill"
        _log.warning("%s. It cannot delete waveforms, so %s; delete what is left by hand", error, instead)

    def _delete_all(self) -> None:
        """All of ours, which includes what a killed run has left."""
        if self._deletes:
            catalogue = self._catalogue()
            self._delete(catalogue.marks if catalogue else list(self._memory.held))
        self._memory.held.clear()

    def _start_afresh(self) -> None:
        self._limits.clear()  # they were read through the offsets that go now
        self._highest_peak_dbm = -math.inf
        self._prepare()
        self._scpi.verify({self._output: False})
        self._delete_all()

    def _park(self) -> None:
        self._scpi.ensure(self._level, self._level_range_dbm()[0])

    def set_level(self, level_dbm: float) -> float:
        if self._crest_db is None:
            raise self._scpi.error("a level needs a waveform", "Load one first.")
        low, high = self._level_range_dbm()
        self._require("a level", level_dbm, low, high - self._crest_db, "dBm")
        self._level_dbm = None
        level_dbm = math.floor(level_dbm * 100 + 1e-6) / 100  # its resolution, never rounding up
        peak_dbm = level_dbm + self._crest_db
        self._require_under_ceiling(peak_dbm)
        with self._scpi.ensuring(self._level, level_dbm, *self._peak_queries):
            self._confirm_peak(peak_dbm)
        self._highest_peak_dbm = max(self._highest_peak_dbm, peak_dbm)
        self._state["level_dbm"] = self._level_dbm = level_dbm
        return level_dbm

    def rf_on(self) -> None:
        if self._level_dbm is None:
            raise self._scpi.error("RF on needs a waveform and a level", "Set them first.")
        # Someone may have touched the front panel since they were set.
        if self._loaded and not self._selection:
            self._play(*self._loaded)
        signal = {self._frequency: self._state["frequency_hz"], self._clock: self._state["sample_rate_hz"]}
        signal |= self._playing()
        level = {self._level_offset: 0, self._level: self._level_dbm}
        with self._scpi.together(*queries_of(signal | level), *self._selection):
            self._scpi.verify(signal)
            if self._selection:
                self._require_selected(self._sign)
            with self._scpi.strict():
                self._scpi.verify(level)
        self._switch_on()
        self._scpi.verify({self._output: True})

    def faults(self) -> int:
        """None: the waveform plays from the generator's own memory."""
        return 0

    def rf_off(self) -> None:
        def switch_off() -> None:  # the error queue is left alone: nothing in it may get in the way
            self._scpi.write(f"{self._output} 0")
            if self._scpi.flag(f"{self._output}?"):
                raise self._scpi.error("RF is still on", "Switch it off by hand.")

        self._scpi.insist(switch_off)

    def leave_stored(self) -> None:
        self._used = False

    def _tidy(self) -> None:
        """Undo, with RF off, what would surprise the next user."""
        self._delete_all()

    def close(self) -> None:
        try:
            if self._used and self._scpi.connected:
                with suppress(InstrumentError):  # a courtesy; the transcript shows a failure
                    self._scpi.finish_within(_TIDYING_S)
                    self.rf_off()
                    self._tidy()
        finally:
            super().close()


def _repeats(samples: int) -> int:
    """How many periods make a long enough and even record. Padding would break the loop."""
    repeats = math.ceil(_FEWEST_SAMPLES / max(samples, 1))
    return repeats + repeats * samples % 2
