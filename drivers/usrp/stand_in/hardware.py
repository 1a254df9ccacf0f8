"""The state of a stand-in radio, and what the radios of one bench share."""

import threading
import weakref
from collections import deque
from dataclasses import dataclass, field
from typing import Any, Literal, NoReturn

import numpy as np

from drivers.simulation.world import World
from drivers.usrp.families import FRAME_SAMPLES, Arguments
from drivers.usrp.stand_in.values import MetaRange, TXMetadataEventCode
from drivers.usrp.stand_in.variants import Variant

Fault = Literal[
    # Met by a capture: in the receiver,
    "overflow",
    "lost_packet",
    "silent_gap",
    "short_capture",
    "long_capture",
    "late_command",
    "timeout",
    "bad_packet",
    "broken_chain",
    "alignment",
    # or in the radio that is sending meanwhile.
    "underflow",
    "underflow_in_packet",
    "seq_error",
    "seq_error_in_packet",
    # Met by the start of a burst, a send, the end of a burst, and a lock sensor.
    "late_burst",
    "send_error",
    "send_timeout",
    "no_ack",
    "unlocked",
    # Met by any call that sets or reads a setting: it raises, or the link is gone for good.
    "error",
    "disconnect",
]


@dataclass
class Bench:
    world: World
    tx_full_scale_dbm: float  # at 0 dB gain, like the next
    rx_full_scale_dbm: float
    lo_leakage_dbfs: float | None = None
    host_pause_s: float = (
        0.008  # for which the sender is held up in every capture, as by a call that keeps the GIL
    )
    # The transmit gain and the drain voltage whenever a radio has calibrated its transmitter.
    calibrations: list[tuple[float, float]] = field(default_factory=list)
    violations: list[str] = field(default_factory=list)
    faults: dict[str, tuple[int, float]] = field(default_factory=dict)  # chances to let pass, then to take
    exchanges: int = 0
    on_air: "Hardware | None" = None
    lock: threading.RLock = field(default_factory=threading.RLock)

    def strikes(self, fault: Fault) -> bool:
        with self.lock:
            after, times = self.faults.get(fault, (0, 0))
            if after or times:
                self.faults[fault] = (after - 1, times) if after else (0, times - 1)
            return not after and times > 0

    def violation(self, text: str) -> NoReturn:
        """Misuse that real UHD answers with garbage, silence or a crash."""
        self.violations.append(text)
        raise RuntimeError(f"stand-in: {text}")

    def check_buffer(self, buffer: Any) -> None:
        if not isinstance(buffer, np.ndarray) or buffer.dtype != np.complex64:
            self.violation("the buffer is not complex64")
        if not buffer.flags.c_contiguous:
            self.violation("the buffer is strided")
        if buffer.shape in ((), (0,)) or buffer.shape[:-1] not in ((), (1,)):
            self.violation(f"the buffer has shape {buffer.shape}")


@dataclass
class Side:
    """One channel in one direction, as an earlier user might have left it."""

    gains: MetaRange
    antennas: tuple[str, ...]
    antenna: str
    gain_db: float
    asked_rate_hz: float | None = None
    lo_hz: float = 915e6
    calibrated_hz: float = 915e6
    shift_hz: float = 0.0
    bandwidth_hz: float = 56e6
    settling: bool = False  # the lock sensor reads false once after a tune


class Hardware:
    """A two-channel radio. Its clock moves only with the samples, never with the host's."""

    def __init__(self, bench: Bench, serial: str, variant: Variant) -> None:
        self.bench, self.serial, self.variant = bench, serial, variant
        sending, receiving = variant.antennas
        tx, rx, width_hz = variant.tx_gains, variant.rx_gains, variant.bandwidths.high
        self.sides = {
            "tx": [Side(tx, (sending,), sending, tx.high, bandwidth_hz=width_hz) for _ in range(2)],
            "rx": [Side(rx, variant.antennas, receiving, rx.high, bandwidth_hz=width_hz) for _ in range(2)],
        }
        self.time_s = 12.3456 + sum(serial.encode())  # no two radios agree
        self.clock_source = "internal"
        self.events: deque[TXMetadataEventCode] = deque([TXMetadataEventCode.burst_ack], 1000)  # a stale one
        self.in_burst = self.gone = False
        self.handles: weakref.WeakSet[object] = weakref.WeakSet()
        self.start({})

    def start(self, arguments: Arguments) -> None:
        """Take the device args of the first to open it."""
        clocks_hz, asked_hz = self.variant.family.clocks_hz, float(arguments.get("master_clock_rate", 0))
        if clocks_hz and asked_hz and asked_hz not in clocks_hz:
            raise RuntimeError(f"ValueError: invalid master clock rate, not one of {clocks_hz}")
        self.arguments = arguments
        self.master_clock_hz = asked_hz or (clocks_hz[0] if clocks_hz else 16e6)
        self.automatic_clock = not (clocks_hz or asked_hz)

    def starves(self) -> bool:
        """Whether a B2xx's USB frames run out while the host is busy. The others have deep buffers."""
        if self.variant.family.clocks_hz:
            return False
        rate_hz = max(self.rate_hz(side) for side in self.sides["tx"] if side.asked_rate_hz)
        return (
            int(self.arguments.get("num_send_frames", 16)) * FRAME_SAMPLES / rate_hz < self.bench.host_pause_s
        )

    def calibrate_transmitter(self, side: Side) -> None:
        """A B2xx does so with a tone, at the gain in force."""
        world, side.calibrated_hz = self.bench.world, side.lo_hz
        self.bench.calibrations.append((side.gain_db, world.drain_v))
        if world.drain_v > 1:
            world.harm.append("the radio calibrated its transmitter into a biased amplifier")

    def rate_hz(self, side: Side) -> float:
        ratio = min(max(round(self.master_clock_hz / (side.asked_rate_hz or 1e6)), 1), 512)
        return self.master_clock_hz / (ratio - ratio % (4 if ratio > 256 else 2 if ratio > 128 else 1))

    def fall_silent(self) -> None:
        with self.bench.lock:
            if self.bench.on_air is self:
                self.bench.on_air = None
                self.bench.world.stop()

    def check_link(self) -> None:
        if self.gone:
            raise RuntimeError("EnvironmentError: IOError: the radio does not answer")

    def exchange(self) -> None:
        """One call that sets or reads a setting."""
        with self.bench.lock:
            self.bench.exchanges += 1
            if self.bench.strikes("disconnect"):
                self.gone = True
                self.fall_silent()
            self.check_link()
            if self.bench.strikes("error"):
                raise RuntimeError("EnvironmentError: IOError: a control packet timed out")
