"""Rohde & Schwarz NRPxxS, NRPxxT and NRPxxA power sensors, over USB or LAN. Not the older NRP-Z."""

from drivers.instruments._sensor import Sensor
from drivers.scpi.session import Dialect


class RsNrp(Sensor):
    DIALECT = Dialect("an R&S NRP power sensor", r"Rohde ?& ?Schwarz,NRP\d+[STA]", joins_queries=True)

    def _prepare(self) -> None:
        self._scpi.run("*RST")  # continuous average, triggered at once, in ASCII
        self._scpi.configure(
            {
                "INIT:CONT": False,
                "UNIT:POW": "W",
                "SENS:CORR:OFFS:STAT": False,
                "SENS:CORR:DCYC:STAT": False,
                "SENS:POW:AVG:APER": 0.02,
                "SENS:AVER:COUN:AUTO": False,
                "SENS:AVER:COUN": self._settings.averages,
                "SENS:AVER:STAT": True,
                "SENS:AVER:TCON": "REP",
            }
        )
