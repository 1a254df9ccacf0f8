"""How a guardian's work ended, kept for the next command on that bench: its own terminal may be long gone."""

import logging
from collections.abc import Iterable

from pydantic import BaseModel

from testbed.live.locks import read_note, remove_note, time_of_day, write_note
from testbed.live.processes import Process, this_process

_log = logging.getLogger("testbed")


class Notice(BaseModel, frozen=True):
    text: str
    time: str
    guardian: Process
    final: bool


def post(keys: Iterable[str], text: str, *, final: bool) -> None:
    notice = Notice(text=text, time=time_of_day(), guardian=this_process(), final=final)
    for key in keys:
        write_note(key, "notice", notice)


def show(keys: Iterable[str]) -> None:
    """Each is shown once, unless its guardian is still at work."""
    shown: list[Notice] = []
    for key in keys:
        if (notice := read_note(key, "notice", Notice)) is None:
            continue
        at_work = not notice.final and notice.guardian.alive
        if not at_work:
            remove_note(key, "notice")
        if notice not in shown:
            shown.append(notice)
            ending = "" if notice.final or at_work else "\nThat guardian was ended before it had finished."
            _log.warning("at %s this bench's guardian reported: %s%s", notice.time, notice.text, ending)
