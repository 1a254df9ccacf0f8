"""Text as rows of numbers under a preamble, whichever separator and decimal mark it was saved with."""

import csv
import itertools
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from captures.formats import labels
from captures.recording import check_count

MAX_PREAMBLE_LINES = 1000

_BLOCK_CHARACTERS = 2**21
_SAMPLE_ROWS = 200
_NUMERIC_LINE = re.compile(r"""[-+−\s"'.,;|()\[\]*eij]*\d[-+−\s"'.,;|()\[\]*eij\d]*""", re.IGNORECASE)
_COMMENT = re.compile(r"\s*(#|%|//)(\s|$)")  # Not "#N/A", which is a missing sample.
_WORDS = re.compile(
    r"\W*(?!(null|none|nan|na|inf|div|nv|num|value|ref|wert|zahl)\b)[^\W\d_]{2}", re.IGNORECASE
)


@dataclass(frozen=True)
class Dialect:
    separator: str | None
    """None for any run of blanks."""
    decimal_comma: bool
    is_complex: bool

    def plain(self, text: str) -> str:
        """Rows of numbers with bare cells, decimal points and Python's "1+2j"."""
        if self.decimal_comma and self.separator == ",":
            pieces = text.split('"')
            pieces[1::2] = [piece.replace(",", ".") for piece in pieces[1::2]]
            text = "".join(pieces)
        elif self.decimal_comma:
            text = text.replace(",", ".")
        for mark in "\"'[]()" if self.is_complex else "\"'[]":
            text = text.replace(mark, "")
        if "(" in text:  # Around a pair only: to a spreadsheet, "(0.5)" is negative.
            text = re.sub(r"\(([^(),\n]+,[^()\n]+)\)", r"\1", text)
        text = text.replace("−", "-").replace("\xa0", " ")
        if self.is_complex:
            text = re.sub(r"(?<=[\d.]) ?\*?[iIJj]\b", "j", text).replace("+ ", "+").replace("- ", "-")
            text = re.sub(r"(?<=[\d.]) +(?=[-+][\d.]+(?:[eE][-+]?\d+)?j)", "", text).replace("+-", "-")
        return text

    def cells(self, line: str) -> list[str]:
        """The cells of a row of numbers, without empty ones at its end."""
        return _trimmed(self.plain(line).split(self.separator))

    def words(self, line: str) -> list[str]:
        """The cells of a row of text, without a comment mark before it."""
        line = re.sub(r"^\s*(#|%|//) *(?=[^,;\t])", "", line)[:10_000]
        if self.separator is None:
            return [word.strip('",') for word in re.findall(r'"[^"]*"|\S+(?: [(\[]\S+[)\]])?', line)]
        return _trimmed(next(csv.reader([line], delimiter=self.separator, skipinitialspace=True), []))


@dataclass(frozen=True)
class Table:
    preamble: list[str]
    """The lines above the numbers, without empty ones."""
    dialect: Dialect
    values: NDArray[Any]
    """[rows, columns], all finite."""


def parse_table(text: str) -> Table:
    head = first_lines(text)
    numeric = [index for index, line in enumerate(head) if _NUMERIC_LINE.fullmatch(line)][-_SAMPLE_ROWS:]
    if not numeric:
        raise ValueError(f"it has no row of numbers in its first {MAX_PREAMBLE_LINES} lines.")
    titles = [line for line in head if not _is_empty(line) and not _NUMERIC_LINE.fullmatch(line)]
    dialect = _dialect([head[index] for index in numeric], titles)
    widths = [len(dialect.cells(head[index])) for index in numeric]
    width = max(set(widths), key=lambda count: (widths.count(count), count))
    start = _first_row(head, dialect, width)
    _check_last_number(text, dialect)

    position, line, blocks, count = sum(len(row) + 1 for row in head[:start]), start + 1, [], 0
    while position < len(text):
        end = text.find("\n", position + _BLOCK_CHARACTERS) + 1 or len(text)
        block = text[position:end]
        if dialect.decimal_comma and "." in block:
            _refuse_mixed_marks(block, line)
        blocks.append(_parse_block(block, line, dialect, width))
        position, line, count = end, line + block.count("\n"), count + len(blocks[-1])
        check_count(count)
    if not count:
        raise ValueError("it has a header, but no row of numbers below it.")
    return Table([row for row in head[:start] if not _is_empty(row)], dialect, np.concatenate(blocks))


def is_number(cell: str) -> bool:
    try:
        complex(cell)
    except ValueError:
        return False
    return cell.strip("+-") not in ("j", "J")


def are_units(cells: list[str]) -> bool:
    words = ("", "-", "[-]", "sequence", "a.u.", "lsb", "counts")
    return all(cell.lower() in words or labels.unit_scale(cell) for cell in cells)


def first_lines(text: str) -> list[str]:
    """Enough lines to hold the longest preamble and a sample of the rows."""
    lines = re.finditer(r"[^\n]*\n|[^\n]+", text)
    return [line[0].rstrip("\n") for line in itertools.islice(lines, MAX_PREAMBLE_LINES + _SAMPLE_ROWS)]


def _trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_empty(line: str) -> bool:
    return not line.strip(' \t\xa0,;|"')


def _dialect(rows: list[str], titles: list[str]) -> Dialect:
    sample = "\n".join(row.strip() for row in rows)
    is_complex = bool(re.search(r"[\d.] ?\*?[ij]", sample, re.IGNORECASE))
    declared = re.match(r'"?sep=(.)', titles[0], re.IGNORECASE) if titles else None
    separator = declared[1] if declared else next((mark for mark in ";\t|" if mark in sample), None)
    if separator == "\t" and re.search(r",\t", sample):
        separator = ","
    if separator is None and "," in sample and _comma_separates(sample, titles):
        separator = ","
    if separator == " " or (separator == "\t" and re.search(r"\d\t\t+[-+\d]", rows[0]) and not titles):
        separator = None
    inside = "\n".join(sample.split('"')[1::2]) if separator == "," else sample
    _refuse_thousands(inside, separator)
    return Dialect(separator, "," in inside, is_complex)


def _comma_separates(sample: str, titles: list[str]) -> bool:
    """Whether commas part the columns, in rows that have no semicolon or tab."""
    if "." in sample or re.search(r",(?!\d)|(?<!\d),|,\d+(e[-+]?\d+)?,", sample, re.IGNORECASE):
        return True
    if re.search(r'\d +[-+\d]|,0\d|"|[ij]', sample):
        return False
    if titles and len(_trimmed(titles[-1].split(","))) == 2:
        return True
    if re.search(r",\d+e", sample, re.IGNORECASE):
        return False
    example = next(row for row in sample.split("\n") if "," in row)
    raise ValueError(
        f"{example[:30]!r} could be two whole numbers or one with a decimal comma. "
        "Put the line 'sep=,' at the top for two, or 'sep=;' for one."
    )


def _refuse_thousands(sample: str, separator: str | None) -> None:
    """Refuse converter codes that a spreadsheet may have grouped: 987 beside 1,234."""
    for mark in ",." if separator == ";" else ",":
        cells = re.findall(r"[\d.,]+", sample)
        marked = [cell for cell in cells if mark in cell]
        grouped = rf"[1-9]\d{{0,2}}(\{mark}\d{{3}})+"
        if marked and len(marked) < len(cells) and all(re.fullmatch(grouped, cell) for cell in marked):
            raise ValueError(
                f"in {marked[0]!r}, {mark!r} could mark decimals or thousands. Save it without grouping."
            )


def _refuse_mixed_marks(block: str, first_line: int) -> None:
    for number, line in enumerate(block.split("\n"), first_line):
        if "." in line and not _COMMENT.match(line):
            raise ValueError(
                f"line {number} has a point ({line[:40]!r}) in a file with decimal commas. "
                "Save it with one decimal mark and no digit grouping."
            )


def _first_row(head: list[str], dialect: Dialect, width: int) -> int:
    """Where the numbers start. A damaged first row counts as one of them, so that it is reported."""
    start, under_header = 0, False
    for index, line in enumerate(head):
        if _is_empty(line):
            continue
        cells = dialect.cells(line)
        numbers = [is_number(cell) for cell in cells]
        counted = cells[1:] == [str(column) for column in range(width - 1)] and not cells[0]  # By pandas.
        if all(numbers) and len(cells) >= width:
            break
        names = dialect.words(line)
        if _COMMENT.match(line) or (counted and width > 1):
            is_text = True
        elif under_header:
            is_text = are_units(names) or (not any(numbers) and bool(_WORDS.match(line)))
        elif any(numbers) and len(cells) <= width:
            is_text = not numbers[0] and (bool(_WORDS.match(line)) or labels.means(cells[0], "x|xaxis"))
        else:
            is_text = len(cells) != width or not re.match(r'"?(#[A-Z]{2}|#N/A|[-+]?[\d.]+\S*$)', line)
        if is_text:
            start = index + 1
            under_header = under_header or (len(names) == width and bool(labels.iq_pairs(names)))
    return start


def _check_last_number(text: str, dialect: Dialect) -> None:
    """A file cut inside its last number still parses; in a column of fixed width, that shows."""
    if text.endswith("\n"):
        return
    rows = [dialect.cells(line) for line in text[-4096:].split("\n")[1:]]
    lengths = [len(cells[-1].lstrip("+-")) for cells in rows if cells]
    if len(lengths) > 16 and len(set(lengths[:-1])) == 1 and lengths[-1] < lengths[0] > 4:
        raise ValueError(f"it is cut short: its last line stops at {text[-40:].rpartition(chr(10))[2]!r}.")


def _parse_block(block: str, first_line: int, dialect: Dialect, width: int) -> NDArray[Any]:
    dtype = complex if dialect.is_complex else float
    lines = dialect.plain(block).split("\n")
    padding = f" {dialect.separator or ''}\t"
    rows = [row for line in lines if (row := line.rstrip(padding))]
    if any(mark in block for mark in "#%/"):
        rows = [row for row in rows if not _COMMENT.match(row)]
    if not rows:
        return np.empty((0, width), dtype)
    try:
        values = np.loadtxt(rows, dtype, comments=None, delimiter=dialect.separator, ndmin=2)
    except ValueError:
        pass
    else:
        if values.shape[1] == width and np.isfinite(values).all():
            return values
    for number, line in enumerate(lines, first_line):
        if line.rstrip(padding) and not _COMMENT.match(line):
            _check_row(_trimmed(line.split(dialect.separator)), number, width, dtype)
    raise ValueError(f"a number at or after line {first_line} is written in a way that is not read.")


def _check_row(cells: list[str], line: int, width: int, dtype: type[complex] | type[float]) -> None:
    for column, cell in enumerate(cells, 1):
        try:
            cause = "" if np.isfinite(dtype(cell)) else "not finite"
        except ValueError:
            cause = "not a number"
        if cause:
            what = f"holds {cell[:30]!r}, which is {cause}" if cell else "is empty"
            raise ValueError(f"line {line}, column {column} {what}. Correct it, or save the file again.")
    if len(cells) != width:
        cause = "a value is missing, or the file is cut short" if len(cells) < width else "it has too many"
        raise ValueError(f"line {line} has {len(cells)} of the {width} values in other rows: {cause}.")
