"""HiSLIP's overlapped mode, which PyVISA-py 0.8 agrees to and then cannot read.

In that mode an instrument numbers its replies by itself, and PyVISA-py discards each whose number is not that of
the last command. We never have two questions open, and reconnect after a failure, so the numbers are not needed.
"""

from importlib import import_module
from typing import Any

_MODULE = "pyvisa_py.protocols.hislip"
_OVERLAPPED = 1  # in the features that a device clear agrees on


def silence() -> None:
    """It prints a line about such an instrument, which would spoil ``--json``."""
    vars(import_module(_MODULE))["print"] = lambda *_: None


def allow_overlap(interface: Any) -> None:
    """Before the device clear: ask for the synchronized mode, and cope if that is not granted."""
    hislip, agree = import_module(_MODULE), interface.device_clear_complete

    def next_data_header() -> tuple[str, int]:
        while (header := hislip.RxHeader(interface._sync)).msg_type not in ("Data", "DataEnd"):
            hislip.receive_flush(interface._sync, header.payload_length)
        return header.msg_type, header.payload_length

    def agree_on_synchronized(features: int) -> int:
        granted = int(agree(features & ~_OVERLAPPED))
        if (features | granted) & _OVERLAPPED:
            interface._next_data_header = next_data_header
        return granted

    interface.device_clear_complete = agree_on_synchronized
