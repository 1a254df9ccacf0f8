"""Emulated SCPI supplies. The bench file's ``model`` key chooses which one of a family is acted out."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

from drivers.emulators.grammar import ScpiError, to_number, to_switch
from drivers.emulators.outputs import Output
from drivers.emulators.scpi import Reply, ScpiEmulator
from drivers.simulation.world import World

_LEVEL = "[:LEVel][:IMMediate][:AMPLitude]"


class _Supply(ScpiEmulator):
    MODELS: ClassVar[dict[str, list[tuple[float, float]]]]  # volts and amperes; the first is the default
    SLOW: ClassVar = {"MEASure:VOLTage?": 0.04, "MEASure:CURRent?": 0.04}

    def __init__(self, world: World, settings: Any, name: str) -> None:
        super().__init__(world, settings, name)
        known = [model for model in self.MODELS if model.startswith(settings.model or self._usual(settings))]
        if not known:
            raise ValueError(
                f"{name}: model {settings.model!r} has no emulator. There are: {', '.join(self.MODELS)}"
            )
        self.model = known[0]
        self.outputs = [Output.as_left(world, *ratings) for ratings in self.MODELS[self.model]]
        self.number("INSTrument:NSELect", "selected", len(self.outputs), (1, len(self.outputs)), round)
        self.share(name, settings)

    def _usual(self, settings: Any) -> str:
        """The model to act if the bench file names none."""
        return ""

    def share(self, name: str, settings: Any) -> bool:
        for output in self.outputs[settings.channel - 1 : settings.channel]:
            if output.terminal:
                return False
            output.wire(name, settings.reversed_leads)
        return True

    def _output(self, number: int | None) -> Output:
        return self.outputs[int(self.within(number or self.state["selected"], (1, len(self.outputs)))) - 1]

    def _set_voltage(self, output: Output, text: str) -> None:
        output.program(self.within(to_number(text), (min(output.end_v, 0), max(output.end_v, 0))))

    def _set_limit(self, output: Output, text: str) -> None:
        output.limit_a = round(self.within(to_number(text), (0, output.most_a)), 3)

    def _voltage(self, output: Output, end: str = "") -> float:
        return float(output.end_v * self.end_of_range(end) if end else output.voltage_v)

    def _limit(self, output: Output, end: str = "") -> float:
        return float(output.most_a * self.end_of_range(end) if end else output.limit_a)

    def _switch(self, output: Output, text: str) -> None:
        output.on = to_switch(text) and not output.tripped
        output.apply()


class E36xx(_Supply):
    MODELS: ClassVar = {
        "E36313A": [(6.18, 10.3), (25.75, 2.06), (25.75, 2.06)],
        "E36312A": [(6.18, 5.15), (25.75, 1.03), (25.75, 1.03)],
        "E36311A": [(6.18, 5.15), (25.75, 1.03), (-25.75, 1.03)],
        "E36233A": [(30.9, 20.6), (30.9, 20.6)],
        "E36234A": [(61.8, 10.3), (61.8, 10.3)],
        "E3631A": [(6.18, 5.15), (25.75, 1.03), (-25.75, 1.03)],
    }

    def __init__(self, world: World, settings: Any, name: str) -> None:
        super().__init__(world, settings, name)
        self._one_switch = self.model == "E3631A"
        self.identity = (
            "HEWLETT-PACKARD,E3631A,0,2.1-5.0-1.0 emulated"
            if self._one_switch
            else f"Keysight Technologies,{self.model},MY00000000,2.1.0-1.0.4-1.12 emulated"
        )
        self._per_output(f"[SOURce]:VOLTage{_LEVEL}", self._set_voltage)
        self._per_output(f"[SOURce]:VOLTage{_LEVEL}?", self._voltage)
        self._per_output(f"[SOURce]:CURRent{_LEVEL}", self._set_limit)
        self._per_output(f"[SOURce]:CURRent{_LEVEL}?", self._limit)
        self._per_output("MEASure[:SCALar]:VOLTage[:DC]?", lambda output: output.measured_v)
        self._per_output("MEASure[:SCALar]:CURRent[:DC]?", lambda output: round(output.measured_a, 5))
        self._per_output("OUTPut[:STATe]", self._switch)
        self._per_output("OUTPut[:STATe]?", lambda output: output.on)
        self.switch("OUTPut:TRACk[:STATe]", "tracking", False)
        self.on("SYSTem:REMote", lambda: None)
        for number, output in enumerate(self.outputs, 1):
            self.on(
                f"STATus:QUEStionable:INSTrument:ISUMmary{number}:CONDition?",
                partial(self._regulation, output),
            )
        if not self._one_switch:
            self._per_output("[SOURce]:CURRent:PROTection:TRIPped?", lambda output: output.tripped)
            self._per_output("[SOURce]:VOLTage:PROTection:TRIPped?", lambda output: False)
        if self.model not in ("E3631A", "E36311A"):
            self.choice("OUTPut:PAIR", "pair", "OFF", "OFF|PARallel|SERies")
            self.choice("OUTPut[:STATe]:COUPle:CHANnel", "coupled", "NONE", "NONE|ALL|CH1|CH2|CH3")

    def _usual(self, settings: Any) -> str:
        if not self.old:
            return ""
        needs_positive_third = settings.channel == 3 and settings.reversed_leads == (self.name == "gate")
        return "E36312A" if needs_positive_third else "E3631A"

    def _per_output(self, pattern: str, handler: Callable[..., Reply]) -> None:
        def address(*arguments: str) -> Reply:
            listed = re.fullmatch(r"\(@(\d)\)", arguments[-1]) if arguments else None
            if listed and self._one_switch:
                raise ScpiError(-108, "Parameter not allowed")
            return handler(
                self._output(int(listed[1]) if listed else None), *arguments[: -1 if listed else None]
            )

        self.on(pattern, address)

    def _switch(self, output: Output, text: str) -> None:
        # With one switch the highest voltage is taken to arrive first, which is the worst case.
        for each in sorted(self.outputs, key=lambda each: -each.voltage_v) if self._one_switch else [output]:
            super()._switch(each, text)

    @staticmethod
    def _regulation(output: Output) -> int:
        return 0 if not output.on else 1 if output.is_limiting else 2


class Dp800(_Supply):
    PLUS = ""
    MODELS: ClassVar = {
        "DP832": [(32, 3.2), (32, 3.2), (5.3, 3.2)],
        "DP832A": [(32, 3.2), (32, 3.2), (5.3, 3.2)],
        "DP831A": [(8.4, 5.3), (32, 2.1), (-32, 2.1)],
        "DP821A": [(63, 1.05), (8.4, 10.5)],
    }

    def __init__(self, world: World, settings: Any, name: str) -> None:
        super().__init__(world, settings, name)
        self.identity = f"RIGOL TECHNOLOGIES,{self.model},DP8C000000000,00.01.16 emulated"
        self.state["tracking"] = False
        for number, output in enumerate(self.outputs, 1):
            self.on(f"SOURce{number}:VOLTage{_LEVEL}", partial(self._set_voltage, output))
            self.on(f"SOURce{number}:VOLTage{_LEVEL}?", partial(self._voltage, output))
            self.on(f"SOURce{number}:CURRent{_LEVEL}", partial(self._set_limit, output))
            self.on(f"SOURce{number}:CURRent{_LEVEL}?", partial(self._limit, output))
        self.on("OUTPut[:STATe]", lambda name, text: self._switch(self._named(name), text))
        self.on("OUTPut[:STATe]?", lambda name: "ON" if self._named(name).on else "OFF")
        self.on("MEASure:VOLTage[:DC]?", lambda name: f"{self._named(name).measured_v:.4f}")
        self.on("MEASure:CURRent[:DC]?", lambda name: f"{self._named(name).measured_a:.4f}")
        self.on("OUTPut:MODE?", self._mode)
        self.on("OUTPut:OCP:QUEStion?", lambda name: "YES" if self._named(name).tripped else "NO")
        self.on("OUTPut:OVP:QUEStion?", lambda name: "NO")
        self.on("OUTPut:TRACk?", lambda name: "ON" if self.state["tracking"] else "OFF")

    def _named(self, name: str) -> Output:
        if not re.fullmatch(r"CH[1-3]", name.upper()):
            raise ScpiError(-224, "Illegal parameter value")
        return self._output(int(name[2]))

    def _mode(self, name: str) -> str:
        output = self._named(name)
        return "UR" if not output.on else "CC" if output.is_limiting else "CV"
