"""Rohde & Schwarz SMW200A, SMBV100B, SMM100A, SMCV100B and SGT100A vector signal generators."""

import zlib
from typing import Literal

from pydantic import Field

from captures.formats.wv import encode_wv
from drivers.context import Context
from drivers.instruments._generator import MARK, Generator, GeneratorSettings
from drivers.instruments._memory import Catalogue
from drivers.scpi.session import Dialect, Value, queries_of
from waveforms.arrays import Complex

_PEAK_TOLERANCE_DB = 0.1
_NARROWBAND_HZ = 5e6  # the widest signal that the modulator's preset is meant for


class SmwSettings(GeneratorSettings):
    path: int = Field(1, ge=1, le=2)
    preset: Literal["all", "path"] = "all"  # "path" spares the other path, and the fading simulator
    # The pattern keeps quotes and separators out of the commands that carry it.
    directory: str = Field("/var/user", pattern=r"^(/[A-Za-z0-9_. -]+)+$")


class RsSmw(Generator):
    Settings = SmwSettings
    DIALECT = Dialect(
        "an R&S SMW, SMBV, SMM, SMCV or SGT", r"Rohde ?& ?Schwarz,(SM(W|BV|M|CV)|SGT)\d", joins_queries=True
    )
    _reads_content = True

    def __init__(self, settings: SmwSettings, context: Context, name: str) -> None:
        self._source = source = f"SOUR{settings.path}"
        self._preset = "*RST" if settings.preset == "all" else f"{source}:PRES"
        self._arb = f"{source}:BB:ARB"
        self._directory, self._prefix = settings.directory, f"frfdm{settings.path}_"
        self._arb_state, self._selection = f"{self._arb}:STAT", (f"{self._arb}:WAV:TAG? 'comment'",)
        self._peak_queries = (f"{source}:POW:PEP?",)
        self._output, self._frequency, self._clock = (
            f"OUTP{settings.path}",
            f"{source}:FREQ",
            f"{self._arb}:CLOC",
        )
        self._level, self._level_offset, self._ceiling = (
            f"{source}:POW",
            f"{source}:POW:OFFS",
            f"{source}:POW:LIM",
        )
        super().__init__(settings, context, name)

    def _prepare(self) -> None:
        self._scpi.run(self._preset)  # only a preset reaches every option: noise, fading, predistortion
        self._scpi.configure(
            {
                self._output: False,
                self._level_offset: 0,
                f"{self._frequency}:OFFS": 0,
            }
        )
        self._set_unless_lacking(f"{self._source}:CORR:STAT", False)

    def _use_dbm(self) -> None:
        self._set_unless_lacking("UNIT:POW", "DBM")

    def _set_unless_lacking(self, header: str, value: Value) -> None:
        """R&S's own driver for the SGT has neither user corrections nor a choice of unit."""
        if self._model.startswith("SGT"):
            self._scpi.offer(header, value)
        else:
            self._scpi.configure({header: value})

    def _file(self, mark: str) -> str:
        return f"'{self._directory}/{self._prefix}{mark}.wv'"

    def _catalogue(self) -> Catalogue | None:
        reply = self._scpi.optional(f"MMEM:CAT? '{self._directory}'")
        return Catalogue.read(reply, rf"{self._prefix}{MARK}\.wv")

    def _deletion(self, mark: str) -> str:
        return f"{self._arb}:WAV:DEL {self._file(mark)}"

    def _upload(self, mark: str, samples: Complex, sample_rate_hz: float) -> None:
        self._scpi.upload(
            f"MMEM:DATA {self._file(mark)},", encode_wv(samples, sample_rate_hz, _comment(samples))
        )

    def _select(self, mark: str, samples: Complex, sample_rate_hz: float, refusable: bool) -> None:
        scpi, arb = self._scpi, self._arb
        sequence, modulator = f"{arb}:TRIG:SEQ", f"{self._source}:IQ:STAT"
        file = {f"{arb}:WAV:POIN": len(samples), self._clock: sample_rate_hz}
        queries = queries_of([sequence, self._arb_state, modulator, *file])
        with scpi.running(
            f"{arb}:WAV:SEL {self._file(mark)}", *queries, *self._selection, refusable=refusable
        ):
            scpi.ensure(sequence, "AUTO")
            self._start_playing()
            scpi.ensure(modulator, True)
            scpi.verify(file)
            self._require_selected(_comment(samples))
        wideband = sample_rate_hz > _NARROWBAND_HZ
        self._keep("wideband", lambda: scpi.offer(f"{self._source}:IQ:WBST", wideband), wideband)

    def _playing(self) -> dict[str, Value]:
        return {f"{self._arb}:STAT": True, f"{self._source}:IQ:STAT": True, f"{self._arb}:TRIG:RMOD": "RUN"}

    def _confirm_peak(self, peak_dbm: float) -> None:
        found_dbm = self._scpi.number(f"{self._level}:PEP?")
        if abs(found_dbm - peak_dbm) > _PEAK_TOLERANCE_DB:
            what = f"it would give a peak of {found_dbm:.2f} dBm where {peak_dbm:.2f} was meant"
            raise self._scpi.error(what, "Check that nothing is added to its baseband.")
        self._state["peak_dbm"] = found_dbm

    def _switch_on(self) -> None:
        self._scpi.run(f"{self._output} 1", rf_on=True)


def _comment(samples: Complex) -> str:
    """It is inside the file, so it shows the content where a name would show only the name."""
    return f"frfdm {zlib.crc32(samples.tobytes()):08x}"
