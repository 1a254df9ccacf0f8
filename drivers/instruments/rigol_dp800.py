"""Rigol DP821, DP822, DP831 and DP832 supplies, and their A versions."""

from drivers.instruments._supply import ScpiSupply, ScpiSupplySettings
from drivers.scpi.session import Dialect


class RigolDp800(ScpiSupply):
    Settings = ScpiSupplySettings
    DIALECT = Dialect(
        "a Rigol DP82x or DP83x", r"RIGOL[^,]*,DP8[23]\d", ":SYST:ERR?", serial_terminator="\r\n"
    )

    def _outputs(self) -> int:
        return 2 if self._model.startswith("DP82") else 3

    def _is_negative(self) -> bool:
        return self._model.startswith("DP831") and self._channel == 3

    def _address(self, header: str, argument: str = "") -> str:
        if header.startswith(("VOLT", "CURR")):
            return f":SOUR{self._channel}:{header} {argument}".strip()
        return f":{header} CH{self._channel},{argument}".rstrip(",")

    def _ties(self) -> list[str]:
        return ["tracking"] if self._scpi.query(self._address("OUTP:TRAC?")).upper() == "ON" else []

    def is_limiting(self) -> bool:
        query = self._address("OUTP:MODE?")
        if (mode := self._scpi.query(query).upper()) not in ("CV", "CC", "UR"):
            raise self._scpi.nonsense(query, mode)
        if mode != "CV" and self.is_on():
            return True
        return any(self._scpi.flag(self._address(f"OUTP:{guard}:QUES?")) for guard in ("OCP", "OVP"))
