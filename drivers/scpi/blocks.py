"""IEEE 488.2 binary blocks, and the vendors' forms for very long ones."""

from collections.abc import Callable

from drivers.scpi.link import Link

_LONGEST_UNANNOUNCED = 1 << 16


class BlockError(Exception):
    """The reply is not the block that was expected."""


def block_header(size: int) -> bytes:
    if size >= 10**9:
        raise ValueError(f"a block of {size} bytes is too long to upload; use a shorter waveform")
    return f"#{len(str(size))}{size}".encode()


def read_block(link: Link, expected: int | None, progress: Callable[[int], None]) -> bytearray:
    """The data of ``#<d><count>``, ``#A<count>``, ``#(<count>)`` or ``#0``, which must be ``expected`` bytes.

    Without ``expected`` the block has to be short and to state its own length.
    """
    lead = link.read_exactly(1)
    for _ in range(2):  # the end of an earlier block
        if lead.isspace():
            lead = link.read_exactly(1)
    if lead != b"#":
        raise BlockError(f"the reply starts with {bytes(lead)!r}, not with a binary block")
    stated = _stated_size(link)
    if expected is None:
        if stated is None or stated > _LONGEST_UNANNOUNCED:
            raise BlockError("the reply is not a short block of known length")
        expected = stated
    if stated not in (None, expected):
        raise BlockError(f"the block holds {stated} bytes where {expected} were expected")
    return link.read_to_end(expected, progress, terminated=stated is None)


def _stated_size(link: Link) -> int | None:
    form = bytes(link.read_exactly(1))
    if form == b"0":
        return None
    if form == b"(":
        digits = bytearray()
        while len(digits) < 20 and (digit := link.read_exactly(1)) != b")":
            digits += digit
    elif form in b"123456789ABCDEF":
        digits = link.read_exactly(int(form, 16))
    else:
        digits = bytearray(form)
    if not digits.isdigit():
        raise BlockError(f"the block's length reads {bytes(digits)!r}")
    return int(digits)
