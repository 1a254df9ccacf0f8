"""A bench of emulated instruments around one simulated world, with faults on request."""

import threading
from collections.abc import Callable
from functools import cache
from typing import Literal, Self, TypeVar, get_args

import numpy as np

from drivers import catalogue
from drivers.emulators.base import Emulator
from drivers.emulators.servers import Server, serve
from drivers.settings import InstrumentSettings
from drivers.simulation.world import World
from waveforms.resample import resample

Fault = Literal["timeout", "error", "drop"]
_S = TypeVar("_S", bound=InstrumentSettings)
_LOADING_S = 3.0
_MESSAGE_S = 0.005  # on a virtual clock


@cache
def _load_resampler() -> None:
    """Loading compiled code stalls every thread, the emulators' too, for longer than a short timeout."""
    resample(np.zeros(1, np.complex64), 0.0, 1.0, 1)


class Lab:
    def __init__(self, world: World) -> None:
        self.world = world
        # (name, text) of each message. An instrument with two roles goes by the first one's name. Polls
        # after the first are left out, so that the same run always gives the same list.
        self.commands: list[tuple[str, str]] = []
        self.emulators: dict[str, Emulator] = {}
        # These answer in place of their emulators: from a message's text and the emulator's reply, to theirs.
        self.witnesses: dict[Emulator, Callable[[str, bytes], bytes]] = {}
        self._servers: list[tuple[tuple[str, str], Server]] = []
        self._faults: dict[int, tuple[Fault, bool]] = {}
        self._dead: dict[Emulator, Fault] = {}
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        while self._servers:
            self._servers.pop()[1].close()
        self.world.clock.finish()

    @property
    def exchanges(self) -> int:
        return len(self.commands)

    def attach(self, name: str, role: str, settings: _S) -> _S:
        """Start this driver's emulator, and return the settings that lead to it instead of the instrument."""
        reference = catalogue.find(role, settings.driver).emulator
        if reference is None or not reference.startswith("emulators."):
            raise ValueError(f"{name}: the {settings.driver!r} driver has no emulator on a socket or port")
        if role == "receiver" and settings.timeout_s < _LOADING_S:
            _load_resampler()
        place = (reference, settings.address)
        for other, server in self._servers:
            if other == place and server.emulator.share(name, settings):
                break
        else:
            server = serve(catalogue.load(reference)(self.world, settings, name), self._handle)
            self._servers.append((place, server))
        self.emulators[name] = server.emulator
        return settings.model_copy(update={**server.emulator.OVERRIDES, "address": server.address})

    def attach_as(self, name: str, role: str, settings: _S, driver: str) -> _S:
        """For a user's driver: the emulator of a built-in one, whose instrument takes the same commands."""
        model = catalogue.load(catalogue.find(role, driver).driver).Settings
        common = {key: value for key, value in settings.model_dump().items() if key in model.model_fields}
        attached = self.attach(name, role, model(**common | {"driver": driver}))
        changes = {key: getattr(attached, key) for key in ("address", *self.emulators[name].OVERRIDES)}
        return settings.model_copy(
            update={key: value for key, value in changes.items() if key in type(settings).model_fields}
        )

    def fail(self, at: int, kind: Fault, lasting: bool = False) -> None:
        """Leave ``commands[at]`` undone: with silence, with an error, or by cutting the connection.

        With ``lasting``, the instrument that gets it treats every later message the same way.
        """
        if kind not in get_args(Fault):
            raise ValueError(f"a fault is one of {', '.join(get_args(Fault))}, not {kind!r}")
        self._faults[at] = (kind, lasting)

    def _handle(self, emulator: Emulator, message: bytes) -> bytes | None:
        clock, repeated = self.world.clock, emulator.is_repeated_poll(message)
        if clock.virtual and not repeated:
            clock.spend(_MESSAGE_S)
        clock.catch_up()
        with self._lock:
            fault = self._dead.get(emulator)
            if not repeated:
                if not fault and self.exchanges in self._faults:
                    fault, lasting = self._faults[self.exchanges]
                    if lasting:
                        self._dead[emulator] = fault
                self.commands.append((emulator.name, emulator.describe(message)))
        if fault == "drop":
            return None
        if fault == "timeout":
            return b""
        reply = emulator.reject(message) if fault else emulator.execute(message)
        witness = self.witnesses.get(emulator)
        return witness(emulator.describe(message), reply) if witness else reply
