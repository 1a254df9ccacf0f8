"""The self-test's steps on emulators: as they are, for a rehearsal, or answering as a transcript says."""

import base64
import codecs
import contextlib
import re
from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from drivers import catalogue
from drivers.context import Context
from drivers.emulators.lab import Lab
from drivers.roles import StoringSource, offering
from drivers.scpi.blocks import block_header
from drivers.settings import InstrumentSettings
from drivers.simulation.world import World
from drivers.survey import BLOCK_MARK, Survey
from testbed.config.bench import ROLES
from testbed.config.reading import validate
from testbed.live.selftest.findings import SelfTest, summarise
from testbed.live.selftest.marks import Marks
from testbed.live.selftest.transcript import read_transcript
from testbed.live.selftest.trial import BEGINNING, Trial, Values, said
from testbed.live.shutdown import close_all

_REPLAY_TIMEOUT_S = 1.0
_ASKS_FOR_ERRORS = re.compile(r":?SYST\w*:ERR|ALLEV\?|\*ESR\?", re.IGNORECASE)
_BLOCK = re.compile(rf"<(\d+) bytes>(?: {BLOCK_MARK}(\S*))?")
_LONGEST_BLOCK = 200_000_000


def can_be_emulated(name: str, driver: object) -> bool:
    entry = catalogue.CATALOGUE[ROLES[name]].get(str(driver))
    return bool(entry and entry.emulator and entry.emulator.startswith("emulators."))


def _exchanges(lines: Sequence[tuple[str, str]]) -> list[tuple[str, list[str]]]:
    """Each message, with the lines that answered it."""
    exchanges: list[tuple[str, list[str]]] = []
    for _, text in lines:
        if text.endswith(" bytes so far)"):
            continue
        if text.startswith("> "):
            exchanges.append((text[2:], []))
        elif text.startswith("<") and exchanges:
            exchanges[-1][1].append(text[2:])
            # A slow answer, which came only after the instrument had been asked for its identity.
            if len(exchanges) > 1 and exchanges[-1][0] == "*IDN?" and len(exchanges[-1][1]) > 1:
                exchanges[-2][1].append(exchanges[-1][1].pop(0))
    return exchanges


class Witness:
    """Gives each message the answers that the instrument gave it, in their order, and then the last one again."""

    def __init__(self, lines: Sequence[tuple[str, str]], serial: bool, failures: Sequence[str] = ()) -> None:
        self._marks = Marks((message for message, _ in _exchanges(lines)), failures)
        self._serial, self._before = serial, ""
        self._answers: dict[tuple[str, str], deque[list[str]]] = defaultdict(deque)
        self.unheard: dict[
            str, None
        ] = {}  # messages that the instrument never got, which the emulator answers
        self._usual: dict[str, list[str]] = {}
        beginning = lines.index(BEGINNING) if BEGINNING in lines else 0
        # What was said while the bench was taken down counts only where the steps did not ask again.
        earlier = {self._key(message): deque([replies]) for message, replies in _exchanges(lines[:beginning])}
        for message, replies in _exchanges(lines[beginning:]):
            self._answers[self._key(message)].append(replies)
            if _ASKS_FOR_ERRORS.match(message) and replies and re.match(r"\+?0\b", replies[0]):
                self._usual[message] = replies
        self._answers = earlier | self._answers

    def _key(self, message: str) -> tuple[str, str]:
        """Errors belong to the command before them, and so does the answer that confirms a selection."""
        message = re.sub(r"\s*([,;])\s*", r"\1", message)
        if _ASKS_FOR_ERRORS.match(message) or message == "INST:NSEL?":
            return message, self._before
        if message != "*IDN?":
            self._before = message
        return message, ""

    def __call__(self, message: str, emulated: bytes) -> bytes:
        if answers := self._answers.get(self._key(self._marks.as_recorded(message))):
            replies = answers.popleft() if len(answers) > 1 else answers[0]
        elif message in self._usual:
            replies = self._usual[message]
        else:
            self.unheard[message] = None
            return emulated
        return b"".join(self._encode(self._marks.as_replayed(reply, emulated)) for reply in replies)

    def _encode(self, reply: str) -> bytes:
        if self._serial:
            return codecs.decode(reply, "unicode_escape").encode("latin-1", "replace")
        if (block := _BLOCK.fullmatch(reply)) and (size := int(block[1])) <= _LONGEST_BLOCK:
            start = base64.b64decode(block[2] or "") or b"\0"
            return block_header(size) + (start * (size // len(start) + 1))[:size] + b"\n"
        return reply.encode("latin-1", "replace") + b"\n"


def _on_emulators(
    settings: Mapping[str, InstrumentSettings],
    values: Values,
    survey: Survey,
    heard: Sequence[tuple[str, str]] | None = None,
    failures: Sequence[str] = (),
) -> Trial:
    world, context, instruments = World(), Context(survey=survey), dict[str, Any]()
    witnesses: dict[str, Witness] = {}
    world.clock.virtual = True
    world.connect("through")
    trial = Trial(instruments, context, values, world.clock.spend)
    with Lab(world) as lab, contextlib.ExitStack() as stack:
        stack.callback(close_all, instruments)
        attached = {name: lab.attach(name, ROLES[name], keys) for name, keys in settings.items()}
        for emulator in set(lab.emulators.values()) if heard is not None else ():
            lines = [
                line for line in heard or () if line == BEGINNING or lab.emulators.get(line[0]) is emulator
            ]
            lab.witnesses[emulator] = witnesses[emulator.name] = Witness(lines, emulator.SERIAL, failures)

        def connect(name: str) -> None:
            driver = catalogue.load(catalogue.find(ROLES[name], attached[name].driver).driver)
            instruments[name] = driver(attached[name], context, name)

        for name in attached:
            trial.step(name, "connecting", partial(connect, name))
        trial.run()
        trial.ask_the_rest()
        if store := offering(instruments.get("source"), StoringSource):
            store.leave_stored()  # a transcript ends before that
    for name, witness in witnesses.items():
        if witness.unheard:
            trial.notes.append(f"{name}: the transcript does not have {', '.join(witness.unheard)}")
    return trial


def rehearse(settings: Mapping[str, InstrumentSettings], values: Values) -> dict[str, dict[str, str]]:
    """By instrument and question, what its emulator last answers."""
    usable = {
        name: keys.model_copy(update={"model": ""} if getattr(keys, "any_identity", None) else {})
        for name, keys in settings.items()
        if can_be_emulated(name, keys.driver) and hasattr(keys, "visa_library")
    }
    try:
        trial = _on_emulators(usable, values, Survey())
    except ValueError:  # a model that has no emulator
        return {}
    lines = list(said(trial.lines))
    answers: dict[str, dict[str, str]] = {name: {} for name in usable}
    for name in usable:
        for message, replies in _exchanges([line for line in lines if line[0] == name]):
            if replies:
                answers[name][message] = replies[0]
        answers[name]["*IDN?"] = trial.instruments[name].identity() if name in trial.instruments else ""
    return answers


def replay_selftest(path: str | Path) -> SelfTest:
    """Run today's drivers against the answers in a self-test's transcript. No instrument is touched."""
    stored = read_transcript(Path(path))
    settings = {}
    answered = {name for name, text in said(stored.lines) if text.startswith("<")}
    for name, keys in stored.instruments.items():
        if name in ROLES and name in answered and can_be_emulated(name, keys.get("driver")):
            model = catalogue.load(catalogue.find(ROLES[name], keys["driver"]).driver).Settings
            brief = {
                key: _REPLAY_TIMEOUT_S for key in ("timeout_s", "busy_timeout_s") if key in model.model_fields
            }
            settings[name] = validate(model, keys | brief, f"{path}: {name}")
    if not settings:
        raise ValueError(f"{path} holds no instrument that can be replayed")
    survey = Survey(rehearse(settings, stored.values))
    trial = _on_emulators(settings, stored.values, survey, list(said(stored.lines)), stored.failures)
    trial.notes += [
        f"{name}: it never answered, so there is nothing to replay"
        if name in ROLES and can_be_emulated(name, keys.get("driver"))
        else f"{name}: its driver cannot be replayed"
        for name, keys in stored.instruments.items()
        if name not in settings
    ]
    return replace(
        summarise(trial, settings, "replayed"), suggestions=[]
    )  # its times are not the instruments'
