"""Emulated vector signal generators. They play the bytes that were uploaded, at the level those imply."""

import math
import re
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from drivers.emulators.grammar import ScpiError, to_number, to_string
from drivers.emulators.scpi import ScpiEmulator
from drivers.simulation.world import World
from waveforms.arrays import Complex

_DBUV_OVER_DBM = 106.99


def _pairs(data: bytes, dtype: str) -> Complex:
    codes = np.frombuffer(data, dtype).astype(np.float32) / np.float32(32767)
    return np.asarray(codes[0::2] + 1j * codes[1::2], np.complex64)


class _Generator(ScpiEmulator):
    SLOW: ClassVar = {"*RST": 1.5}
    capacity_bytes: int

    @abstractmethod
    def _sizes(self) -> dict[str, int]:
        """Of each file, in bytes."""

    def _has_room(self, name: str, size: int) -> bool:
        return sum((self._sizes() | {name: size}).values()) <= self.capacity_bytes

    def _listing(self, prefix: str, kind: str) -> str:
        sizes = self._sizes()
        used = sum(sizes.values())
        files = (
            f'"{name.removeprefix(prefix)},{kind},{sizes[name]}"' for name in sizes if name.startswith(prefix)
        )
        return ",".join([str(used), str(self.capacity_bytes - used), *files])

    def _common(self, source: str, output: str, levels: tuple[float, float], clock: str) -> None:
        state = self.state

        def shown_db() -> float:
            return float(state["level offset"] + _DBUV_OVER_DBM * (state["unit"] == "DBUV"))

        self.switch(f"{output}[:STATe]", "rf", False)
        self.choice("UNIT:POWer", "unit", "DBUV", "DBM|DBUV")
        self.number(f"{source}:POWer[:LEVel][:IMMediate]:OFFSet", "level offset", -7.0, (-100, 100))
        level = f"{source}:POWer[:LEVel][:IMMediate][:AMPLitude]"
        self.number(level, "level", -26.0, levels, lambda dbm: round(dbm, 2), shown_db)
        self.number(f"{source}:FREQuency:OFFSet", "frequency offset", 10e6, (-67e9, 67e9))
        self.number(
            f"{source}:FREQuency[:CW]",
            "frequency",
            1e9,
            (100e3, 6e9),
            shift=lambda: state["frequency offset"],
        )
        self.number(clock, "clock", 1e6, (400, 200e6), lambda rate_hz: round(rate_hz, 3))

    @abstractmethod
    def _envelope(self) -> Complex | None:
        """The modulation, relative to the level; None for a bare carrier."""

    def changed(self, key: str) -> None:
        if self.state["rf"]:
            self.start(self._radiate)
        elif key == "rf":
            self.world.stop()

    @property
    def _ceiling_dbm(self) -> float:
        return float(self.state["ceiling"]) if self.state.get("limited", True) else math.inf

    def _radiate(self) -> None:
        envelope = self._envelope()
        amplitude = 10 ** (min(self.state["level"], self._ceiling_dbm) / 20)
        samples = np.ones(64, np.complex64) if envelope is None else envelope
        self.world.play(samples * amplitude, self.state["clock"], self.state["frequency"])

    def _preset(self, **more: Any) -> None:
        self.state |= {
            "rf": False,
            "arb": False,
            "level offset": 0.0,
            "frequency offset": 0.0,
            "frequency": 1e9,
        }
        self.state |= more
        self.changed("rf")


@dataclass(frozen=True)
class _WvFile:
    tags: dict[str, str]
    samples: Complex
    rms_db: float  # below full scale, as the file claims
    peak_db: float


def _read_wv(data: bytes) -> _WvFile:
    tags: dict[str, str] = {}
    position, body = 0, b""
    damaged = ScpiError(-232, "Invalid format; waveform file")
    while position < len(data):
        if binary := re.compile(rb"\{([A-Z ]+)-(\d+): ?#").match(data, position):
            position = binary.end() + int(binary[2])  # the count takes in the #, and this the brace
            if data[position - 1 : position] != b"}":
                raise damaged
            if binary[1] == b"WAVEFORM":
                body = data[binary.end() : position - 1]
        elif text := re.compile(rb"\{([^:{}]+): ?([^}]*)\}").match(data, position):
            tags[text[1].decode("latin-1")] = text[2].decode("latin-1")
            position = text.end()
        else:
            raise damaged
    if not re.match(rb"\{TYPE: ?SMU-WV", data) or "CLOCK" not in tags or not body or len(body) % 4:
        raise damaged
    rms_db, peak_db = (to_number(part.strip()) for part in tags.get("LEVEL OFFS", "0,0").split(","))
    return _WvFile(tags, _pairs(body, "<i2"), rms_db, peak_db)


class Smw(_Generator):
    """The old one is an SGT100A, without user corrections or a choice of unit."""

    PLUS = ""
    DEFERS = True
    SLOW: ClassVar = _Generator.SLOW | {"[SOURce1]:BB:ARBitrary:WAVeform:SELect": 0.3}
    capacity_bytes = 2_000_000_000
    identity = "Rohde&Schwarz,SMW200A,1412.0000K02/000000,5.30.047.20 emulated"

    def __init__(self, world: World, settings: Any, name: str) -> None:
        super().__init__(world, settings, name)
        source = "[SOURce1]" if settings.path == 1 else f"SOURce{settings.path}"
        arb = f"{source}:BB:ARBitrary"
        self.files: dict[str, bytes] = {}
        self.selected: _WvFile | None = None
        self._common(source, f"OUTPut{settings.path}", (-145, 30), f"{arb}:CLOCk")
        self.number(f"{source}:POWer:LIMit[:AMPLitude]", "ceiling", 30.0, (-145, 30))
        self.switch(f"{source}:CORRection[:STATe]", "correction", True)
        self.switch(f"{source}:IQ:STATe", "iq", False)
        self.switch(f"{source}:IQ:WBSTate", "wideband", False)
        self.switch(f"{arb}:STATe", "arb", False)
        self.choice(f"{arb}[:TRIGger]:SEQuence", "sequence", "SING", "AUTO|RETRigger|AAUTo|ARETrigger|SINGle")
        for preset in ("*RST", f"{source}:PRESet"):
            self.on(preset, lambda: self._preset(level=-30.0, iq=False, wideband=False, sequence="AUTO"))
        self.on("MMEMory:DATA", self._store)
        self.on("MMEMory:CATalog?", lambda folder: self._listing(f"{to_string(folder)}/", "BIN"))
        self.on(f"{arb}:WAVeform:DELete", self._delete)
        self.on(f"{arb}:WAVeform:SELect", self._select)
        self.on(f"{arb}:WAVeform:POINts?", lambda: len(self._file.samples))
        self.on(f"{arb}:WAVeform:TAG?", lambda tag: f'"{self._file.tags.get(to_string(tag).upper(), "")}"')
        self.on(f"{arb}:TRIGger:RMODe?", lambda: "RUN" if self._running else "STOP")
        self.on(f"{source}:POWer:PEP?", self._peak_dbm)
        if self.old:
            self.identity = "Rohde&Schwarz,SGT100A,1419.4501k02/000000,3.1.19.15-3.50.124.67 emulated"
            self.lack(f"{source}:CORRection[:STATe]", "UNIT:POWer")
            self.state |= {"correction": False, "unit": "DBM"}

    @property
    def _file(self) -> _WvFile:
        if self.selected is None:
            raise ScpiError(-221, "Settings conflict; no waveform is selected")
        return self.selected

    @property
    def _running(self) -> bool:
        return bool(self.state["arb"] and self.state["sequence"] == "AUTO")

    def _store(self, path: str, data: bytes | str) -> None:
        if not isinstance(data, bytes):
            raise ScpiError(-161, "Invalid block data")
        if not self._has_room(to_string(path), len(data)):
            raise ScpiError(-254, "Media full")
        self.files[to_string(path)] = data

    def _sizes(self) -> dict[str, int]:
        return {name: len(data) for name, data in self.files.items()}

    def _delete(self, path: str) -> None:
        if self.files.pop(to_string(path), None) is None:
            raise ScpiError(-256, "File name not found")

    def _select(self, path: str) -> None:
        if to_string(path) not in self.files:
            raise ScpiError(-256, "File name not found")
        self.selected = _read_wv(self.files[to_string(path)])
        self.state["clock"] = self.within(to_number(self.selected.tags["CLOCK"]), (400, 200e6))
        self.changed("file")

    def changed(self, key: str) -> None:
        if key == "arb" and self.state["arb"] and self.selected is None:
            self.state["arb"] = False
            raise ScpiError(-221, "Settings conflict; no waveform is selected")
        super().changed(key)

    def _peak_dbm(self) -> float:
        crest_db = abs(self._file.rms_db - self._file.peak_db) if self.state["arb"] else 0.0
        return round(float(self.state["level"] + self.state["level offset"] + crest_db), 2)

    def _envelope(self) -> Complex | None:
        if not (self._running and self.state["iq"]):
            return None
        # A table of user corrections adds to the level without showing in it.
        return self._file.samples * float(10 ** ((self._file.rms_db + 3 * self.state["correction"]) / 20))


class Mxg(_Generator):
    """The old one is an E4438C, without a level limit or a power search against the header."""

    identity = "Agilent Technologies, N5182B, MY00000000, B.01.86 emulated"
    SLOW: ClassVar = _Generator.SLOW | {"[SOURce]:RADio1:ARB:WAVeform": 0.3}
    capacity_bytes = 4 * 32 * 2**20

    def __init__(self, world: World, settings: Any, name: str) -> None:
        super().__init__(world, settings, name)
        arb = "[SOURce]:RADio1:ARB"
        self.files: dict[str, Complex] = {}
        self.header_rms: dict[str, float] = {}
        self.selected = ""
        self._common("[SOURce]", "OUTPut", (-144, 30), f"{arb}:SCLock:RATE")
        self.number("[SOURce]:POWer:USER:MAX", "ceiling", 30.0, (-144, 30))
        self.switch("[SOURce]:POWer:USER:ENABle", "limited", True)
        self.switch("[SOURce]:POWer:PROTection[:STATe]", "protection", False)
        self.switch("OUTPut:MODulation[:STATe]", "modulation", False)
        self.switch("[SOURce]:POWer:ALC[:STATe]", "alc", False)
        self.choice("[SOURce]:POWer:ALC:SEARch:REFerence", "reference", "MAN", "RMS|FIXed|MANual|MODulated")
        self.switch("[SOURce]:POWer:ALC:SEARch", "automatic search", False)
        self._set_search_mode = self._table["[SOURce]:POWer:ALC:SEARch"]
        self.on("[SOURce]:POWer:ALC:SEARch", self._search)
        self.switch(f"{arb}[:STATe]", "arb", False)
        self.number(f"{arb}:RSCaling", "scaling", 100.0, (1, 100))
        self.on("*RST", self._reset)
        self.on("MMEMory:DATA", self._store)
        self.on("MEMory:DELete[:NAME]", self._delete)
        self.on("MMEMory:CATalog?", lambda memory: self._listing(to_string(memory).upper(), "WFM1"))
        self.on(f"{arb}:WAVeform", self._select)
        self.on(f"{arb}:WAVeform?", lambda: f'"{self.selected}"')
        self.on(f"{arb}:HEADer:RMS", self._set_rms)
        self.on(f"{arb}:HEADer:RMS?", lambda file: self.header_rms.get(self._existing(file), "UNSP"))
        if self.old:
            self.identity = "Agilent Technologies, E4438C, MY00000000, C.03.74 emulated"
            self.capacity_bytes = 4 * 8 * 2**20
            self.lack(
                *(f"[SOURce]:POWer:{node}" for node in ("USER:MAX", "USER:ENABle", "PROTection[:STATe]"))
            )
            self.choice("[SOURce]:POWer:ALC:SEARch:REFerence", "reference", "FIX", "FIXed|MODulated")

    def _reset(self) -> None:
        self._preset(level=-144.0, unit="DBM", modulation=True, alc=True, reference="FIX", scaling=70.0)
        self.state |= {"automatic search": True, "protection": False}

    def _existing(self, file: str) -> str:
        if (name := to_string(file).upper()) not in self.files:
            raise ScpiError(-256, "File name not found")
        return name

    def _store(self, file: str, data: bytes | str) -> None:
        if not re.fullmatch(r"WFM1:\w{1,23}", name := to_string(file).upper()):
            raise ScpiError(-257, "File name error")
        if not isinstance(data, bytes) or len(data) % 4:
            raise ScpiError(-161, "Invalid block data")
        if not self._has_room(name, len(data)):
            raise ScpiError(-225, "Out of memory")
        self.files[name] = _pairs(data, ">i2")
        self.header_rms.pop(name, None)

    def _sizes(self) -> dict[str, int]:
        return {name: 4 * len(samples) for name, samples in self.files.items()}

    def _delete(self, file: str) -> None:
        if (name := self._existing(file)) == self.selected and self.state["arb"]:
            raise ScpiError(-221, "Settings conflict; the waveform is playing")
        del self.files[name]

    def _set_rms(self, file: str, value: str) -> None:
        self.header_rms[self._existing(file)] = self.within(to_number(value), (0, math.sqrt(2)))

    def _select(self, file: str) -> None:
        count = len(self.files[name := self._existing(file)])
        if count < 60 or count % 2:
            raise ScpiError(-221, "Settings conflict; a waveform needs an even count of at least 60 samples")
        self.selected = name
        self.changed("file")

    def _search(self, mode: str) -> None:
        if mode.upper() != "ONCE":
            self._set_search_mode(mode)
        elif self.state["alc"] or not self.state["rf"]:
            raise ScpiError(-221, "Settings conflict; a power search needs the ALC off and RF on")

    def changed(self, key: str) -> None:
        state = self.state
        if key == "arb" and state["arb"] and self.selected not in self.files:
            state["arb"] = False
            raise ScpiError(-221, "Settings conflict; no waveform is selected")
        if state["level"] > self._ceiling_dbm:
            state["level"] = state["ceiling"]
            self.queue(ScpiError(-222, "Data out of range; value clipped to the user's limit"))
        super().changed(key)

    def _envelope(self) -> Complex | None:
        state = self.state
        if not (state["arb"] and state["modulation"]):
            return None
        samples = self.files[self.selected]
        halfway = np.fft.ifft(np.fft.fft(samples) * np.exp(1j * np.pi * np.fft.fftfreq(len(samples))))
        if max(np.abs(halfway.real).max(), np.abs(halfway.imag).max()) * state["scaling"] > 100:
            self.queue(ScpiError(628, "Baseband Generator DAC over range"))
        power = np.abs(samples) ** 2
        if state["alc"] or state["reference"] == "MOD":
            reference = math.sqrt(power.mean())
        elif state["reference"] == "RMS":  # its own figure leaves the zeros out
            reference = self.header_rms.get(self.selected) or math.sqrt(power[power > 0].mean())
        else:
            reference = 0.5 if state["reference"] == "FIX" else 0.1
        return samples / reference
