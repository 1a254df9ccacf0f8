"""Tektronix 4, 5 and 6 Series MSO oscilloscopes."""

import math

import numpy as np

from drivers.instruments._scope import Record, Scope, ScopeSettings
from drivers.scpi.session import Dialect


class TektronixMso(Scope):
    Settings = ScopeSettings
    DIALECT = Dialect(
        "a Tektronix 4, 5 or 6 Series MSO", r"TEKTRONIX,(MSO|LPD)[456]\d(B|LP)?,", "ALLEV?", events_first=True
    )
    RATES_HZ = (125e6, 250e6, 625e6, 1.25e9, 3.125e9, 6.25e9, 12.5e9, 25e9)
    DIVISIONS = 10

    @property
    def _channel(self) -> str:
        return f"CH{self._settings.channel}"

    def _prepare(self) -> None:
        channel = self._channel
        self._scpi.configure(
            {
                "HEADER": False,
                "DESE": 255,  # events outside this mask go unreported
                f"DISPLAY:WAVEVIEW1:{channel}:STATE": True,
                "ACQUIRE:FASTACQ:STATE": False,
                f"{channel}:TERMINATION": 50,
                f"{channel}:COUPLING": "DC",
                f"{channel}:PROBEFUNC:EXTATTEN": 1,
                f"{channel}:OFFSET": 0,
                f"{channel}:POSITION": 0,
                "HORIZONTAL:FASTFRAME:STATE": False,
                "HORIZONTAL:MODE": "MAN",
                "ACQUIRE:MODE": "SAM",
                "ACQUIRE:STOPAFTER": "SEQ",
                "ACQUIRE:SEQUENCE:NUMSEQUENCE": 1,
                "TRIGGER:A:MODE": "AUTO",
                "DATA:SOURCE": channel,
                "DATA:ENCDG": "SRI",
                "DATA:WIDTH": 2,
                "DATA:RESAMPLE": 1,
                "DATA:START": 1,
            }
        )

    def _bandwidth_hz(self) -> float:
        return self._limit("CONFIGURATION:ANALOG:BANDWIDTH?")

    def _bandwidth_in_force_hz(self) -> float:
        reply = self._scpi.query(query := f"{self._channel}:BANDWIDTH?")
        return self._bandwidth_hz() if reply.upper().startswith("FUL") else self._scpi.number(query)

    def _top_rate_hz(self) -> float:
        return self._limit("ACQUIRE:MAXSAMPLERATE?")

    def _set_timebase(self, rate_hz: float, duration_s: float) -> tuple[float, int]:
        rate_hz = self._scpi.set("HORIZONTAL:MODE:SAMPLERATE", rate_hz)
        points = self._scpi.set("HORIZONTAL:MODE:RECORDLENGTH", math.ceil(duration_s * rate_hz))
        # After the rate, since a slower one may have lowered it.
        self._keep("bandwidth", self._open_bandwidth, rate_hz)
        return self._scpi.number("HORIZONTAL:MODE:SAMPLERATE?"), int(points)

    def _open_bandwidth(self) -> None:
        self._scpi.query(f"{self._channel}:BANDWIDTH FULL;*STB?")
        self._scpi.raise_errors(f"{self._channel}:BANDWIDTH FULL")

    def _set_scale(self, division_v: float) -> float:
        return self._scpi.set_if_changed(f"{self._channel}:SCALE", division_v)

    def _acquire(self, duration_s: float) -> Record:
        scpi = self._scpi
        scpi.configure({"ACQUIRE:STATE": False})
        # A forced trigger is ignored unless the scope is waiting for one.
        start, poll = "ACQUIRE:STATE 1;:ACQUIRE:STATE?", "TRIGGER FORCE;:ACQUIRE:STATE?"
        scpi.wait(start, poll, lambda running: not running, duration_s)
        scpi.query("*OPC?", duration_s)
        # The window does not follow the record, and NR_PT? describes only the window.
        points = int(scpi.number("HORIZONTAL:RECORDLENGTH?"))
        scpi.configure({"DATA:STOP": points})
        scpi.verify({"WFMOUTPRE:NR_PT": points})
        interval_s, step_v, zero_v, offset = (
            scpi.number(f"WFMOUTPRE:{field}?") for field in ("XINCR", "YMULT", "YZERO", "YOFF")
        )
        self._require_sane(points, interval_s, step_v)
        codes = np.frombuffer(scpi.download("CURVE?", 2 * points), "<i2")
        clipped = scpi.flag(f"{self._channel}:CLIPPING?")
        return Record(codes, 1 / interval_s, step_v, zero_v - offset * step_v, clipped)
