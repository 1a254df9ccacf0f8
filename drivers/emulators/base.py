"""What a server needs of an emulator."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from drivers.simulation.world import World


class Emulator(ABC):
    SERIAL: ClassVar[bool] = False
    OVERRIDES: ClassVar[dict[str, Any]] = {}  # driver settings that differ when it is emulated

    def __init__(self, world: World, settings: Any, name: str) -> None:
        self.world, self.name = world, name
        self.old = (
            world.truth.instruments == "old"
        )  # the oldest and barest of its family, with one client at a time

    def share(self, name: str, settings: Any) -> bool:
        """Serve a second role too, if this instrument has another output for it."""
        return False

    @abstractmethod
    def take(self, buffer: bytearray) -> bytes | None:
        """Remove the first whole message from what has arrived."""

    @abstractmethod
    def execute(self, message: bytes) -> bytes:
        """Act on a message and return the reply, which may be empty."""

    @abstractmethod
    def reject(self, message: bytes) -> bytes:
        """Treat a good message as the instrument treats one that it cannot carry out."""

    def describe(self, message: bytes) -> str:
        return message.decode("latin-1").strip()

    def is_repeated_poll(self, message: bytes) -> bool:
        """Whether this only asks again if an operation is over, which it may do any number of times."""
        return False

    def arrived(self, earliest_s: float, latest_s: float) -> None:  # noqa: B027
        """The next messages came between these moments of the monotonic clock."""

    def settle(self) -> None:  # noqa: B027
        """Wait for whatever runs in the background."""
