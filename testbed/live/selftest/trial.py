"""The self-test's steps: every role method of every instrument, at harmless values, whatever fails."""

import contextlib
import re
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from drivers.context import Context
from drivers.contract.signals import crest_db, dbm, multitone
from drivers.instruments._generator import Generator
from drivers.roles import InstrumentError, UnsupportedError
from drivers.survey import Survey
from testbed.live.settling import Wait, await_voltage, time_meter

WAVEFORM = multitone()
CREST_DB = crest_db(WAVEFORM) + 1  # with the peaks between its samples
DRAIN_V, LIMIT_A = 0.5, 0.02  # which a device survives even with its gate open
BEGINNING = ("bench", "-- the steps begin")  # in the transcript, after the bench has been taken down
_CAPTURE_SAMPLES = 400
_LOADED_A = 0.01
_HOUSEKEEPING = re.compile(r"\*(IDN|CLS|STB|ESR|OPC)|:?SYST:(ERR|REM)|ALLEV|\(")


@dataclass(frozen=True)
class Values:
    carrier_hz: float
    rate_hz: float
    level_dbm: float  # at the source
    through_dbm: float  # what a through would then bring to the end of the output path
    gate_v: float | None = None
    drain_v: float | None = None  # these two are asked about, and never set
    drain_limit_a: float | None = None
    attenuation_db: float | None = None
    first_drain_v: float | None = None  # a step on the way to DRAIN_V, by which the drain's meter is timed
    looks_for_ties: bool = (
        False  # these two are unset in older transcripts, whose steps a replay has to follow
    )
    excess_db: float = 10.0  # over a through's level, that is not put down to the bench's own errors


@dataclass(frozen=True)
class Timing:
    instrument: str
    step: str
    duration_s: float


class Trial:
    """``permit(level_dbm, attenuation_db)`` raises unless RF may go on. ``wait`` raises if the test must stop."""

    def __init__(
        self,
        instruments: Mapping[str, Any],
        context: Context,
        values: Values,
        wait: Wait,
        permit: Callable[[float, float], None] = lambda *_: None,
        now_s: Callable[[], float] = time.monotonic,
    ) -> None:
        assert context.survey
        self.instruments, self.survey, self.values = instruments, context.survey, values
        self._transcript, self._wait, self._permit = context.transcript, wait, permit
        self._now_s = now_s
        self.lines: list[str] = []
        self.timings: list[Timing] = []
        self.notes: list[str] = []
        self.delays_s: dict[str, float] = {}  # of each supply, from a command to the reading that shows it
        self.aborted: set[str] = set()  # instruments of which a step was cut short
        self._attenuation_db, self._loaded = 0.0, False
        self._tied = False
        self._noise_dbm: float | None = None

    def collect(self) -> list[str]:
        self.lines += (lines := self._transcript.take())
        return lines

    def step(self, name: str, label: str, action: Callable[[], object]) -> bool:
        """Whether all of it went well."""
        self._wait(0)
        self.collect()
        hits, began_s = self.survey.hits, time.monotonic()
        try:
            action()
        except Exception as error:
            sent = [text[2:] for who, text in said(self.collect()) if who == name and text.startswith("> ")]
            sent = [text for text in sent if not _HOUSEKEEPING.match(text)] or sent[:1]
            if isinstance(error, UnsupportedError) or not sent:
                self.survey.fail(name, label, str(error))
            else:
                self.survey.doubt(name, sent[-1], str(error))
            self.aborted.add(name)
        self.timings.append(Timing(name, label, time.monotonic() - began_s))
        return self.survey.hits == hits

    def call(self, name: str, method: str, *arguments: object) -> bool:
        return self.step(name, method, lambda: getattr(self.instruments[name], method)(*arguments))

    def strictly(self) -> contextlib.AbstractContextManager[None]:
        return strictly(self.survey)

    def is_off(self, name: str) -> bool:
        """By a supply's own word."""

        def require() -> None:
            if self.instruments[name].is_on():
                raise InstrumentError("its output is on")

        with self.strictly():
            return name in self.instruments and self.step(name, "is_on", require)

    def find_on(self) -> tuple[list[str], list[str]]:
        """The supplies that are on, and those that will not say."""
        on, unknown = list[str](), list[str]()

        def ask(name: str) -> None:
            if self.instruments[name].is_on():
                on.append(name)

        for name in ("gate", "drain"):
            with self.strictly():
                if name in self.instruments and not self.step(name, "is_on", partial(ask, name)):
                    unknown.append(name)
        return on, unknown

    def _skip(self, name: str, what: str, why: str) -> None:
        self.notes.append(f"{name}: {what} was not tried, since {why}")

    def run(self) -> None:
        values, instruments = self.values, self.instruments
        self._transcript.add(*BEGINNING)
        can_stop = "source" in instruments and self.call("source", "rf_off")
        if "attenuator" in instruments and values.attenuation_db is not None:
            self._attenuator(values.attenuation_db)
        fit = self._check_supplies()
        if "drain" in fit:
            self._supply("drain", values.first_drain_v or DRAIN_V, fit["drain"])
        if "gate" in fit and values.gate_v is not None:
            if self.is_off("drain"):
                self._supply("gate", values.gate_v, fit["gate"])
            else:
                self._skip("gate", "its output", "the drain is not confirmed off")
                self._read_supply("gate")
        if "power_meter" in instruments:
            self.call("power_meter", "zero")
            self.call("power_meter", "read_dbm", values.carrier_hz)
        if "receiver" in instruments:
            self._receiver()
        if "source" in instruments:
            self._source(can_stop)
        for name in instruments:
            self.step(name, "read_back", instruments[name].read_back)
        self.collect()

    def _attenuator(self, most_db: float) -> None:
        self.call("attenuator", "set_attenuation", most_db / 2)
        if self.call("attenuator", "set_attenuation", most_db):
            self._attenuation_db = most_db

    def _read_supply(self, name: str) -> None:
        for method in ("measure_voltage_v", "measure_current_a", "is_limiting"):
            self.call(name, method)

    def _check_supplies(self) -> dict[str, bool]:
        """Whether each may go on. Of one supply's two outputs neither may if one fails, since they may be tied."""
        values, fit = self.values, dict[str, bool]()
        if "drain" in self.instruments:
            fit["drain"] = self.call("drain", "check", values.drain_v, values.drain_limit_a)
        if "gate" in self.instruments and values.gate_v is not None:
            fit["gate"] = self.call("gate", "check", values.gate_v, LIMIT_A)
        if not self._one_supply:
            return fit
        # Its check may not see one switch for both, which would give the gate whatever it was left at.
        zeroed = not values.looks_for_ties or self.call("gate", "set_voltage", 0.0)
        return dict.fromkeys(fit, zeroed and all(fit.values()))

    @property
    def _one_supply(self) -> bool:
        gate, drain = (getattr(self.instruments.get(name), "scpi", None) for name in ("gate", "drain"))
        return bool(gate and drain and gate.notes is drain.notes)

    def _require_gate_off(self) -> None:
        hits = self.survey.hits
        if self.instruments["gate"].is_on() and self.survey.hits == hits:
            self._tied = True
            raise UnsupportedError("it went on with the drain, so the two cannot be sequenced")

    def _supply(self, name: str, voltage_v: float, fit: bool) -> None:
        # An output goes on only at a limit and a voltage that have been read back, and if it can be switched off.
        passed = {
            "the supply's check": fit and not self._tied,
            "its switching off": self.call(name, "set_output", False),
            "its current limit": self.call(name, "set_current_limit", LIMIT_A),
        }
        # An output that is tied to another would move that one too.
        passed["its voltage"] = self.call(
            name, "set_voltage", voltage_v if passed["the supply's check"] else 0.0
        )
        if failed := [what for what, well in passed.items() if not well]:
            self._skip(name, "switching on", f"{' and '.join(failed)} failed")
            self._read_supply(name)
            return
        if self.call(name, "set_output", True):
            self.step(name, "rise", partial(self._watch_rise, name, voltage_v))
            if name == "drain" and self.values.looks_for_ties and self._one_supply:
                self.step("gate", "staying off", self._require_gate_off)
        self._read_supply(name)
        if name == "drain":
            self.call(name, "set_voltage", 0.0)
        self.call(name, "set_output", False)

    def _watch_rise(self, name: str, voltage_v: float) -> None:
        supply, hits = self.instruments[name], self.survey.hits
        arrival = await_voltage(supply.measure_voltage_v, voltage_v, 0.1 + 0.03 * abs(voltage_v), self._wait)
        delay_s = arrival.took_s
        if name == "drain" and voltage_v != DRAIN_V and arrival.arrived and self.survey.hits == hits:
            began_s, voltage_v = self._now_s(), DRAIN_V
            step = partial(supply.set_voltage, voltage_v)
            arrival = time_meter(supply.measure_voltage_v, step, voltage_v, 0.115, self._wait)
            if arrival.took_s:  # which leaves out the time that the readings took
                delay_s = max(delay_s, arrival.took_s, self._now_s() - began_s + 0.1)
        if self.survey.hits > hits:
            return
        self._wait(max(0.3, delay_s))  # for a meter that still shows the current into a capacitor
        if (current_a := supply.measure_current_a()) > _LOADED_A and self.survey.hits == hits:
            self._loaded = True
            raise UnsupportedError(f"it draws {current_a:.3f} A. Is the amplifier still connected?")
        if not arrival.arrived:
            raise UnsupportedError(f"it measures {arrival.voltage_v:.2f} V, not {voltage_v:g} V")
        self.delays_s[name] = delay_s

    def _capture_dbm(self) -> float:
        samples = self.instruments["receiver"].capture(_CAPTURE_SAMPLES / self.values.rate_hz).samples
        return dbm(samples + 1e-15)

    def _receiver(self) -> None:
        values = self.values
        self.call("receiver", "check", values.carrier_hz, values.rate_hz, _CAPTURE_SAMPLES / values.rate_hz)
        tuned = self.call("receiver", "tune", values.carrier_hz, values.rate_hz)
        self.call("receiver", "set_range", 100.0)
        self.call("receiver", "set_range", values.through_dbm + CREST_DB + 10)
        found: list[float] = []
        if self.step("receiver", "capture", lambda: found.append(self._capture_dbm())) and tuned:
            self._noise_dbm = found[0]

    def _source(self, can_stop: bool) -> None:
        values, source, levels_dbm = self.values, self.instruments["source"], list[float]()
        self.call(
            "source", "check", values.carrier_hz, values.rate_hz, len(WAVEFORM), values.level_dbm + CREST_DB
        )
        # Twice, since a second waveform replaces the first by other commands.
        loads = [
            self.call("source", "load", each, values.rate_hz, values.carrier_hz)
            for each in (-WAVEFORM, WAVEFORM)
        ]
        levelled = self.step(
            "source", "set_level", lambda: levels_dbm.append(source.set_level(values.level_dbm))
        )
        # A built-in generator reads its level back once more before RF goes on, and passes over nothing in that.
        guarded = isinstance(source, Generator)
        if not can_stop or not levels_dbm or not (guarded or (levelled and all(loads))):
            self._skip("source", "RF on", "its waveform, its level or its switching off failed")
        elif self._loaded:
            self._skip("source", "RF on", "the amplifier may be connected")
        elif self.step("source", "limits", lambda: self._permit(levels_dbm[0], self._attenuation_db)):
            self._transmit(guarded)
        self.call("source", "rf_off")

    def _transmit(self, guarded: bool) -> None:
        source, went_on = self.instruments["source"], list[None]()
        with contextlib.nullcontext() if guarded else self.strictly():
            # A failure that was passed over on the way does not keep RF off.
            self.step("source", "rf_on", lambda: went_on.append(source.rf_on()))
        if not went_on:
            self._skip(
                "source", "listening", "RF on was not confirmed, though it may have gone on for a moment"
            )
        elif self._noise_dbm is not None:
            self.step("receiver", "capture with RF on", partial(self._listen, self._noise_dbm))
        if self._loaded:
            return
        if self.call("source", "faults") and (gaps := self.instruments["source"].faults()):
            self.survey.fail("source", "faults", f"its playback had {gaps} gaps; lower the rate")

    def _listen(self, noise_dbm: float) -> None:
        through_dbm, hits = self.values.through_dbm - self._attenuation_db, self.survey.hits
        expected, found_dbm = f"a through would give {through_dbm:.1f} dBm", self._capture_dbm()
        if found_dbm > max(noise_dbm + 6, through_dbm + self.values.excess_db) and self.survey.hits == hits:
            self._loaded = True
            raise UnsupportedError(
                f"it saw {found_dbm:.1f} dBm, and {expected}. The amplifier seems to be in the circuit, "
                "or a pad is missing, so RF was switched off"
            )
        if found_dbm > noise_dbm + 6:
            self.notes.append(f"receiver: it saw {found_dbm:.1f} dBm with RF on; {expected}")
        else:
            self.notes.append(f"receiver: it saw nothing over its noise of {noise_dbm:.1f} dBm; {expected}")

    def ask_the_rest(self) -> None:
        """After a failure, the questions that the instrument was not asked, but its emulator was."""
        for name in dict.fromkeys(failure.instrument for failure in self.survey.failures):
            scpi, answers = (
                getattr(self.instruments.get(name), "scpi", None),
                self.survey.stand_ins.get(name, {}),
            )
            # Another model may rightly lack them.
            if scpi and _model(scpi.identity) == _model(answers.get("*IDN?", "")):
                self.collect()
                asked = {"*IDN?", *(text[2:] for who, text in said(self.lines) if who == name)}
                for query, reply in answers.items():
                    if query not in asked and not (re.search("[;'\"]", query) or reply.startswith("<")):
                        self.step(name, "other questions", partial(scpi.query, query))
            elif name in self.aborted:
                self.notes.append(f"{name}: a step was cut short, so run this again once that is mended")
        self.collect()


def _model(identity: str) -> list[str]:
    return [field.strip() for field in identity.split(",")[1:2]]


@contextlib.contextmanager
def strictly(survey: Survey) -> Iterator[None]:
    before, survey.lenient = survey.lenient, False
    try:
        yield
    finally:
        survey.lenient = before


def said(lines: list[str]) -> Iterator[tuple[str, str]]:
    """The instrument and the text of each line of a transcript."""
    for line in lines:
        _, name, text = line.split(maxsplit=2)
        yield name, text
