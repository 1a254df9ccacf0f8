"""Keep connections out of forked children.

A worker that a script forks would hold them open after the script's death. An instrument that takes one client
would then refuse the guardian, and the guardian would never see its pipe close.
"""

import contextlib
import os
import weakref
from typing import Protocol


class _HasDescriptor(Protocol):
    def fileno(self) -> int: ...


_private: weakref.WeakSet[_HasDescriptor] = weakref.WeakSet()


def keep_private(connection: _HasDescriptor) -> None:
    """In any child that is forked from now on, this socket or file leads nowhere."""
    _private.add(connection)


def _cut_off() -> None:
    # Closing would free the number, which the child's copy of the object would later close again.
    nowhere = os.open(os.devnull, os.O_RDWR)
    for connection in list(_private):
        with contextlib.suppress(OSError, ValueError):  # closed already
            os.dup2(nowhere, connection.fileno(), inheritable=False)
    os.close(nowhere)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_cut_off)
