"""The cables, couplers and attenuators between an instrument and the amplifier."""

import io
import math
import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from waveforms.arrays import Complex, Real

MAX_FREQUENCIES = 1_000_000

_SYSTEM_OHMS = 50.0
_NOISE_VALUES = 5
_SMALLEST_MAGNITUDE = 1e-15  # An ideal open still has a gain in dB: -300.
_EDGE = 1e-12  # 2.4 GHz in a file and 2.4e9 in a plan may differ in the last bit.


@dataclass(frozen=True, eq=False)
class Response:
    """A two-port's transmission from port 1 to port 2, between 50 Ω terminations."""

    name: str
    frequencies_hz: Real
    s21: Complex

    def __post_init__(self) -> None:
        frequencies_hz = np.asarray(self.frequencies_hz)
        if frequencies_hz.ndim != 1 or not frequencies_hz.size or np.shape(self.s21) != frequencies_hz.shape:
            raise ValueError(f"{self.name} needs one S21 value for each of one or more frequencies.")
        if not (np.isfinite(frequencies_hz).all() and np.isfinite(self.s21).all()):
            raise ValueError(f"{self.name} holds a frequency or an S21 value that is not finite.")
        if frequencies_hz[0] < 0 or (np.diff(frequencies_hz) < 0).any():
            raise ValueError(f"{self.name}: the frequencies must rise, and not be negative.")

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Response)
            and self.name == other.name
            and np.array_equal(self.frequencies_hz, other.frequencies_hz)
            and np.array_equal(self.s21, other.s21)
        )

    def __hash__(self) -> int:
        return hash(self.name)

    def gain_db(self, frequency_hz: ArrayLike) -> Real:
        """20·log10|S21|, interpolated in dB, in the shape of `frequency_hz`. Never extrapolates.

        Interpolating the complex values would dip between points wherever a cable turns the phase.
        """
        asked_hz = np.asarray(frequency_hz, float)
        low_hz, high_hz = self.frequencies_hz[0], self.frequencies_hz[-1]
        outside = ~((asked_hz >= low_hz * (1 - _EDGE)) & (asked_hz <= high_hz * (1 + _EDGE)))
        if outside.any():
            raise ValueError(
                f"{self.name} covers {low_hz / 1e6:.9g} to {high_hz / 1e6:.9g} MHz, not "
                f"{asked_hz[outside][0] / 1e6:.9g} MHz. Measure it over a wider range, or give a fixed loss."
            )
        known_db = 20 * np.log10(np.maximum(np.abs(self.s21), _SMALLEST_MAGNITUDE))
        return np.asarray(np.interp(asked_hz, self.frequencies_hz, known_db))


@dataclass(frozen=True)
class RfPath:
    """A fixed loss and measured two-ports in cascade. Mismatch between them is neglected."""

    loss_db: float = 0.0
    responses: tuple[Response, ...] = ()

    def __post_init__(self) -> None:
        if not math.isfinite(self.loss_db):
            raise ValueError(f"A path's loss must be a finite number of dB, not {self.loss_db}.")

    def gain_db(self, frequency_hz: ArrayLike) -> Real:
        """The gain of the whole path, negative for a loss, in the shape of `frequency_hz`."""
        total_db = np.zeros(np.shape(frequency_hz))
        total_db -= self.loss_db
        for response in self.responses:
            total_db += response.gain_db(frequency_hz)
        return total_db


def parse_touchstone(text: str, name: str) -> Response:
    """S21 from the text of a two-port Touchstone file, version 1 or 2, renormalised to 50 Ω."""
    from skrf.io.touchstone import Touchstone
    from skrf.network import renormalize_s

    try:
        # Given a path or a Network to build, scikit-rf would first try to unpickle the file.
        stream = io.StringIO(_canonical(text, name))
        stream.name = "network.s2p"
        with np.errstate(all="ignore"):
            parsed = Touchstone(stream)
            frequencies_hz, s = parsed.get_sparameter_arrays()
            if not (np.isfinite(parsed.z0).all() and (np.real(parsed.z0) > 0).all()):
                raise ValueError("its reference impedance must be positive and finite.")
            if np.any(parsed.z0 != _SYSTEM_OHMS):
                s = renormalize_s(s, parsed.z0, _SYSTEM_OHMS, s_def=parsed.s_def or "power")
    except (ValueError, IndexError) as error:
        raise ValueError(f"{name}: {error}") from error
    return Response(name, frequencies_hz, s[:, 1, 0].copy())


def _canonical(text: str, name: str) -> str:
    """The same network in the one spelling that scikit-rf reads safely.

    scikit-rf counts values, not lines, so that a damaged row would shift every later one, and it takes
    any falling frequency for the start of the noise block. Both are checked here, by line number.
    """
    keywords, rows, impedances = _sections(text)
    ending = re.search(r"\.s(\d+)p$", name, re.IGNORECASE)
    ports = keywords.get("number of ports", ending[1] if ending else "2")
    if ports != "2" or "mixed-mode order" in keywords:
        kind = "mixed-mode" if ports == "2" else f"{ports}-port"
        raise ValueError(f"this is a {kind} file. A path needs S21: save it as a two-port file (.s2p).")
    if "#" not in keywords:
        raise ValueError("no option line, such as '# GHz S MA R 50', gives the units. Is it Touchstone?")
    matrix = keywords.get("matrix format", "full")
    order = keywords.get("two-port data order", "21_12")
    if matrix not in ("full", "lower", "upper") or order not in ("21_12", "12_21"):
        raise ValueError("its [Matrix Format] or [Two-Port Data Order] is not one that Touchstone defines.")
    points = _points(rows, 9 if matrix == "full" else 7)
    declared = keywords.get("number of frequencies", str(len(points)))
    if declared.lstrip("0") != str(len(points)):
        raise ValueError(f"it declares {declared} frequencies and holds {len(points)}. Is it cut short?")
    options, ohms = _options(keywords["#"])
    ohms = keywords.get("reference", "").split() or ohms
    if len(ohms) > 2:
        raise ValueError("it gives more reference impedances than ports.")
    header = [
        "[Version] 2.0",
        f"# {options} r 50",
        "[Number of Ports] 2",
        f"[Two-Port Data Order] {order if matrix == 'full' else '12_21'}",
        f"[Reference] {_number(ohms[0], 'the reference')} {_number(ohms[-1], 'the reference')}",
        f"[Matrix Format] {matrix}",
        "[Network Data]",
    ]
    return "\n".join([*header, *points, *impedances, ""])


def _sections(text: str) -> tuple[dict[str, str], list[tuple[int, str]], list[str]]:
    """The keywords, the numbered data lines, and the comments in which HFSS gives port impedances."""
    keywords: dict[str, str] = {}
    rows, impedances = [], []
    section = ""
    for number, whole in enumerate(re.split(r"\r\n?|\n", text.lstrip("\ufeff").lower()), 1):
        line = whole.partition("!")[0].replace("−", "-").strip()
        if re.match(r"! port impedance\s*\d", whole):
            impedances.append(whole)
        elif not line or (section == "begin information" and not line.startswith("[end information")):
            continue
        elif line.startswith("#"):
            keywords.setdefault("#", line[1:])
        elif line.startswith("["):
            keyword, _, value = line[1:].partition("]")
            section = " ".join(keyword.split())
            keywords[section] = value.strip()
        elif section == "reference" and len(keywords[section].split()) < 2:
            keywords[section] += f" {line}"
        elif section not in ("noise data", "end"):
            rows.append((number, line))
    return keywords, rows, impedances


def _options(line: str) -> tuple[str, list[str]]:
    """The option line's fields, which may come in any order or be left out, and its impedances."""
    unit, style, ohms = "ghz", "ma", []
    for word in line.split():
        if word in ("hz", "khz", "mhz", "ghz"):
            unit = word
        elif word in ("ma", "db", "ri"):
            style = word
        elif word in ("y", "z", "g", "h"):
            raise ValueError(f"it holds {word.upper()}-parameters. Save it as S-parameters.")
        elif impedance := re.fullmatch(r"r?([-+]?[\d.][\d.,e+-]*)", word):
            ohms.append(impedance[1].replace(",", "."))
        elif word not in ("s", "r"):
            raise ValueError(f"{word[:20]!r} has no meaning in the option line, '#{line[:60]}'.")
    return f"{unit} s {style}", ohms or ["50"]


def _points(rows: list[tuple[int, str]], width: int) -> list[str]:
    """One line of `width` finite numbers for each frequency, without the noise block."""
    if not rows:
        raise ValueError("it holds no data.")
    # Commas are decimal marks only where something else parts the values and no value has a point.
    decimal_comma = not any("." in line or re.search(r",\s|,[^\s;]*,", line) for _, line in rows)
    points: list[str] = []
    values: list[float] = []
    last_hz = -math.inf
    for position, (number, line) in enumerate(rows):
        words = line.replace(",", "." if decimal_comma else " ").replace(";", " ").split()
        row = [_number(word, f"line {number}") for word in words]
        if not row:
            continue
        if not values and row[0] <= last_hz:
            if len(row) == _NOISE_VALUES:
                break
            if row[0] < last_hz:
                raise ValueError(f"the frequency falls at line {number}. Sort the rows by frequency.")
        # A frequency is followed by pairs, so only a continuation line has an even count.
        if len(row) % 2 == bool(values) or len(values) + len(row) > width:
            raise _wrong_count(number if not values else rows[position - 1][0], len(values or row), width)
        values += row
        if len(values) == width:
            points.append(" ".join(map(repr, values)))
            last_hz, values = values[0], []
        if len(points) > MAX_FREQUENCIES:
            raise ValueError(f"it holds more than the limit of {MAX_FREQUENCIES} frequencies.")
    if values:
        raise _wrong_count(rows[-1][0], len(values), width)
    return points


def _wrong_count(line: int, count: int, width: int) -> ValueError:
    cause = "a one-port file has no S21" if count == 3 else "the file is cut short, damaged or not a two-port"
    return ValueError(f"line {line} has {count} of the {width} values for a frequency: {cause}.")


def _number(word: str, place: str) -> float:
    try:
        value = float(word)
    except ValueError:
        raise ValueError(f"{place} holds {word[:20]!r}, which is not a number.") from None
    if not math.isfinite(value):
        raise ValueError(f"{place} holds {word!r}, which is not finite.")
    return value
