"""Keysight U2000 series USB power sensors."""

from drivers.instruments._sensor import Sensor
from drivers.scpi.session import Dialect


class KeysightU2000(Sensor):
    DIALECT = Dialect(
        "a Keysight U2000 power sensor", r"(Agilent|Keysight)[^,]*,U200\d[ABH]", joins_queries=True
    )

    def _prepare(self) -> None:
        self._scpi.run("*RST")
        self._scpi.configure(
            {
                "INIT:CONT": False,
                "TRIG:SOUR": "IMM",
                "FORM": "ASC",
                "UNIT:POW": "W",  # in dBm, a reading below zero watts would be an error
                "SENS:CORR:GAIN2:STAT": False,
                "SENS:CORR:DCYC:STAT": False,
                "SENS:AVER:COUN:AUTO": False,
                "SENS:AVER:COUN": self._settings.averages,
                "CAL:ZERO:TYPE": "EXT",  # with RF off this takes out the bench's own noise too
            }
        )
