"""Decoding the text files that users bring, however their editor or spreadsheet saved them."""

import codecs
import re
from pathlib import Path

MAX_TEXT_BYTES = 64 * 2**20

# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Which bytes of every four are zero when mostly Latin text is saved without a mark.
_ZERO_PATTERNS = {
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
}


def require_file(path: Path) -> None:
    """Raise an OSError in plain words if there is no file to read at `path`."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist.")


def read_text(path: Path | str, *, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """The file's text, without a byte-order mark and with every line ending in "\\n".

    Reads UTF-8, UTF-16 and UTF-32. Anything else is taken as Windows-1252: the code pages agree on
    digits, signs and ASCII keys, so a wrong choice can alter only a comment or a label.
    """
    path = Path(path)
    require_file(path)
    too_large = ValueError(f"{path} is larger than the limit of {max_bytes / 2**20:g} MiB for such a file.")
    if path.stat().st_size > max_bytes:
        raise too_large
    data = bytearray()
    with path.open("rb") as file:
        while block := file.read(2**20):  # A pipe states no size.
            data += block
            if len(data) > max_bytes:
                raise too_large
    return decode_text(data, str(path))


def decode_text(data: bytes | bytearray, name: str) -> str:
    """`read_text`, for bytes already in hand, such as a member of an archive."""
    text = _decode(data, name)
    if "\0" in text:
        raise ValueError(f"{name} is not a text file, or is damaged: it holds zero bytes.")
    # Old DOS programs end a file with Ctrl-Z.
    return text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def looks_like_text(head: bytes) -> bool:
    """Whether a file's first bytes are lines of text with digits in them, and not binary samples."""
    text = head.decode(_wide_encoding(head) or "latin-1", errors="ignore")
    return not re.search(r"[\0-\x08\x0e-\x19\x1b-\x1f]", text) and bool(re.search(r"[0-9][\r\n,;\t ]", text))


def _decode(data: bytes | bytearray, name: str) -> str:
    if encoding := _wide_encoding(bytes(data[:4096])):
        try:
            return data.decode(encoding)
        except UnicodeDecodeError as error:
            raise ValueError(
                f"{name} starts as {encoding.upper()} text but is cut short or damaged at byte {error.start}."
            ) from None
    if data.startswith(codecs.BOM_UTF8):
        data = data[len(codecs.BOM_UTF8) :]
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    a, b, c, d = (2 * head[lane::4].count(0) > len(head[lane::4]) for lane in range(4))
    return _ZERO_PATTERNS.get((a, b, c, d))
