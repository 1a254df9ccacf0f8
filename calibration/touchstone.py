"""Touchstone files of one to four ports, version 1 or 2, renormalised to 50 Ω."""

import io
import math
import re
from dataclasses import dataclass

import numpy as np

from waveforms.arrays import Complex, Real

MAX_FREQUENCIES = 1_000_000
MAX_PORTS = 4

_SYSTEM_OHMS = 50.0
_NOISE_VALUES = 5


@dataclass(frozen=True, eq=False)
class Network:
    frequencies_hz: Real
    s: Complex
    """[frequency, to port, from port]."""

    @property
    def ports(self) -> int:
        return int(self.s.shape[1])


def parse_network(text: str, name: str) -> Network:
    from skrf.io.touchstone import Touchstone
    from skrf.network import renormalize_s

    try:
        # Given a path or a Network to build, scikit-rf would first try to unpickle the file.
        canonical, ports = _canonical(text, name)
        stream = io.StringIO(canonical)
        stream.name = f"network.s{ports}p"
        with np.errstate(all="ignore"):
            parsed = Touchstone(stream)
            frequencies_hz, s = parsed.get_sparameter_arrays()
            if not (np.isfinite(parsed.z0).all() and (np.real(parsed.z0) > 0).all()):
                raise ValueError("its reference impedance must be positive and finite.")
            if np.any(parsed.z0 != _SYSTEM_OHMS):
                s = renormalize_s(s, parsed.z0, _SYSTEM_OHMS, s_def=parsed.s_def or "power")
    except (ValueError, IndexError) as error:
        raise ValueError(f"{name}: {error}") from error
    return Network(frequencies_hz, s)


def _canonical(text: str, name: str) -> tuple[str, int]:
    """The same network in the one spelling that scikit-rf reads safely, and its number of ports.

    scikit-rf counts values, not lines, so that a damaged row would shift every later one, and it takes
    any falling frequency for the start of the noise block. Both are checked here, by line number.
    """
    keywords, rows, impedances = _sections(text)
    ending = re.search(r"\.s(\d+)p$", name, re.IGNORECASE)
    stated = keywords.get("number of ports", ending[1] if ending else "2")
    if stated not in map(str, range(1, MAX_PORTS + 1)) or "mixed-mode order" in keywords:
        kind = "mixed-mode" if "mixed-mode order" in keywords else f"{stated}-port"
        raise ValueError(f"this is a {kind} file. Save it with at most {MAX_PORTS} single-ended ports.")
    ports = int(stated)
    if "#" not in keywords:
        raise ValueError("no option line, such as '# GHz S MA R 50', gives the units. Is it Touchstone?")
    matrix = keywords.get("matrix format", "full")
    order = keywords.get("two-port data order", "21_12")
    if matrix not in ("full", "lower", "upper") or order not in ("21_12", "12_21"):
        raise ValueError("its [Matrix Format] or [Two-Port Data Order] is not one that Touchstone defines.")
    points = _points(rows, ports, 1 + (2 * ports**2 if matrix == "full" else ports * (ports + 1)))
    declared = keywords.get("number of frequencies", str(len(points)))
    if declared.lstrip("0") != str(len(points)):
        raise ValueError(f"it declares {declared} frequencies and holds {len(points)}. Is it cut short?")
    options, ohms = _options(keywords["#"])
    ohms = keywords.get("reference", "").split() or ohms
    if len(ohms) not in (1, ports):
        raise ValueError(f"it gives {len(ohms)} reference impedances for {ports} ports.")
    references = [str(_number(word, "the reference")) for word in (ohms if ohms[1:] else ohms * ports)]
    header = [
        "[Version] 2.0",
        f"# {options} r 50",
        f"[Number of Ports] {ports}",
        *([f"[Two-Port Data Order] {order if matrix == 'full' else '12_21'}"] if ports == 2 else []),
        f"[Reference] {' '.join(references)}",
        f"[Matrix Format] {matrix}",
        "[Network Data]",
    ]
    return "\n".join([*header, *points, *impedances, ""]), ports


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
        elif section == "reference" and len(keywords[section].split()) < _ports_in(keywords):
            keywords[section] += f" {line}"
        elif section not in ("noise data", "end"):
            rows.append((number, line))
    return keywords, rows, impedances


def _ports_in(keywords: dict[str, str]) -> int:
    stated = keywords.get("number of ports", "")
    return int(stated) if stated in map(str, range(1, MAX_PORTS + 1)) else 2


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


def _points(rows: list[tuple[int, str]], ports: int, width: int) -> list[str]:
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
            if len(row) == _NOISE_VALUES and ports == 2:
                break
            if row[0] < last_hz:
                raise ValueError(f"the frequency falls at line {number}. Sort the rows by frequency.")
        # A frequency is followed by pairs, so only a continuation line has an even count.
        if len(row) % 2 == bool(values) or len(values) + len(row) > width:
            raise _wrong_count(
                number if not values else rows[position - 1][0], len(values or row), width, ports
            )
        values += row
        if len(values) == width:
            points.append(" ".join(map(repr, values)))
            last_hz, values = values[0], []
        if len(points) > MAX_FREQUENCIES:
            raise ValueError(f"it holds more than the limit of {MAX_FREQUENCIES} frequencies.")
    if values:
        raise _wrong_count(rows[-1][0], len(values), width, ports)
    return points


def _wrong_count(line: int, count: int, width: int, ports: int) -> ValueError:
    cause = (
        "a one-port file has no S21" if count == 3 else f"it is cut short, damaged or not a {ports}-port file"
    )
    return ValueError(f"line {line} has {count} of the {width} values for a frequency: {cause}.")


def _number(word: str, place: str) -> float:
    try:
        value = float(word)
    except ValueError:
        raise ValueError(f"{place} holds {word[:20]!r}, which is not a number.") from None
    if not math.isfinite(value):
        raise ValueError(f"{place} holds {word!r}, which is not finite.")
    return value
