"""The stand-in's streamers, which join the samples to the simulated world."""

import math
import time
from collections import deque

import numpy as np
from scipy import fft

from drivers.simulation.impairments import quantise
from drivers.usrp.stand_in.hardware import Fault, Hardware, Side
from drivers.usrp.stand_in.values import (
    RXMetadata,
    RXMetadataErrorCode,
    StreamCMD,
    StreamMode,
    TXAsyncMetadata,
    TXMetadata,
    TXMetadataEventCode,
)
from waveforms.arrays import Complex
from waveforms.metrics import mean_power
from waveforms.resample import tone

_PACKET = 2040
_MOST_A_CALL = 30 * _PACKET  # so that sends and reads come back partial
_LEAST_TO_JUDGE = 1 << 18  # samples: a repeat within a frame's preamble must not pass for its period
_SHORTEST_LOOP = 1024  # the world places the LO's leakage on the loop's frequency grid
_FAINT = 1e-3  # of the signal's power: leakage that no capture holds and no sensor would notice
_PACE_S = 0.005  # a send to a full radio blocks; this only keeps the sender from spinning

_TX_FAULTS: tuple[Fault, ...] = ("underflow", "underflow_in_packet", "seq_error", "seq_error_in_packet")
_RX_ERRORS: tuple[Fault, ...] = ("overflow", "timeout", "bad_packet", "broken_chain", "alignment")


def _period(samples: Complex) -> int | None:
    """The shortest period, if there are at least two of it."""
    data, size = samples.tobytes(), samples.itemsize
    half, at = data[: len(samples) // 2 * size], 0
    while (at := data.find(half, at + 1)) > 0:
        if at % size == 0:
            return at // size if data[at:] == data[:-at] else None
    return None


def _with_leakage(samples: Complex, dbfs: float | None, cycles: float) -> tuple[Complex, int]:
    """Add the LO, at this many cycles a sample. Also the factor by which the rate rose to hold it."""
    count, factor = len(samples), math.floor(2 * abs(cycles)) + 1
    if dbfs is None or (factor > 1 and 10 ** (dbfs / 10) < _FAINT * mean_power(samples)):
        return samples, 1
    if factor > 1:
        spectrum, wide = fft.fft(samples), np.zeros(count * factor, np.complex64)
        wide[np.rint(fft.fftfreq(count, 1 / count)).astype(int)] = spectrum
        samples = fft.ifft(wide) * factor
    return samples + 10 ** (dbfs / 20) * tone(round(cycles * count) / len(samples), len(samples)), factor


class TxStreamer:
    """The world plays one period for ever. So a burst goes on air, and the clock reaches its start, once its
    samples have shown their period; every later sample must keep to it.
    """

    def __init__(self, hardware: Hardware, side: Side) -> None:
        self._hardware, self._bench, self._side = hardware, hardware.bench, side
        self._pieces: list[Complex] = []
        self._loop: Complex | None = None
        self._count = self._judge_at = 0
        self._start_s, self._dropping = 0.0, False

    def send(self, buffer: Complex, metadata: TXMetadata, timeout: float = 0.1) -> int:
        hardware, bench = self._hardware, self._bench
        hardware.check_link()
        bench.check_buffer(buffer)
        samples = buffer.reshape(-1)[: _MOST_A_CALL if self._loop is None else _PACKET]
        if not np.all(np.abs(samples.view(np.float32)) <= 1):
            bench.violation("a sample is over full scale or not finite")
        if bench.strikes("send_error"):
            raise RuntimeError("EnvironmentError: IOError: the transport failed")
        if bench.strikes("send_timeout"):
            time.sleep(timeout)
            return 0
        ends = metadata.end_of_burst and len(samples) == buffer.size
        if samples.any() or not ends:
            self._check_start(metadata)
            if self._dropping or self._loop is not None:
                time.sleep(min(timeout, _PACE_S))
            if not self._dropping:
                self._take(samples)
        if ends:
            self._end()
        return len(samples)

    def _check_start(self, metadata: TXMetadata) -> None:
        hardware, bench = self._hardware, self._bench
        if hardware.in_burst:
            if metadata.start_of_burst or metadata.has_time_spec:
                bench.violation("the start flag or time was repeated within a burst")
            return
        if not (metadata.start_of_burst and metadata.has_time_spec):
            bench.violation("a burst began without its start flag and time")
        if self._side.settling:
            bench.violation("a burst began before the LO had locked")
        hardware.in_burst, self._start_s = True, metadata.time_spec.get_real_secs()
        self._count, self._judge_at = 0, _LEAST_TO_JUDGE
        self._dropping = bench.strikes("late_burst") or self._start_s <= hardware.time_s
        if self._dropping:
            hardware.events.append(TXMetadataEventCode.time_error)
            self._reach_start()

    def _reach_start(self) -> None:
        self._hardware.time_s = max(self._hardware.time_s, self._start_s + 1e-4)

    def _take(self, samples: Complex) -> None:
        first, self._count = self._count, self._count + len(samples)
        if self._loop is not None:
            at = first % (len(self._loop) - _PACKET)
            if not np.array_equal(samples, self._loop[at : at + len(samples)]):
                self._bench.violation("the samples do not continue the loop")
            return
        self._pieces.append(samples.copy())
        if self._count >= self._judge_at:
            self._pieces, self._judge_at = [sent := np.concatenate(self._pieces)], self._count * 3 // 2
            if period := _period(sent):
                self._pieces, self._loop = [], np.resize(sent[:period], period + _PACKET)
                self._play(np.tile(sent[:period], math.ceil(_SHORTEST_LOOP / period)))

    def _play(self, samples: Complex) -> None:
        hardware, bench, side = self._hardware, self._bench, self._side
        codes = quantise(samples, 1.0, min(bench.world.truth.dac_bits, 16))
        rate_hz = hardware.rate_hz(side)
        codes, factor = _with_leakage(codes, bench.lo_leakage_dbfs, -side.shift_hz / rate_hz)
        scale = 10 ** ((bench.tx_full_scale_dbm + side.gain_db) / 20)
        with bench.lock:
            hardware.check_link()
            bench.on_air = hardware
            bench.world.play(codes * scale, rate_hz * factor, side.lo_hz + side.shift_hz, -side.shift_hz)
            self._reach_start()

    def _end(self) -> None:
        hardware = self._hardware
        if self._pieces:  # a burst cut short still reached the amplifier
            self._play(np.concatenate(self._pieces))
        hardware.fall_silent()
        if not self._dropping and not self._bench.strikes("no_ack"):
            hardware.events.append(TXMetadataEventCode.burst_ack)
        self._pieces, self._loop = [], None
        hardware.in_burst = self._dropping = False

    def recv_async_msg(self, metadata: TXAsyncMetadata, timeout: float = 0.1) -> bool:
        self._hardware.check_link()
        if not self._hardware.events:
            return False
        metadata.event_code = self._hardware.events.popleft()
        return True


class RxStreamer:
    """Like a real one, it returns the samples before an error as good, and the error on the next call."""

    def __init__(self, hardware: Hardware, side: Side) -> None:
        self._hardware, self._bench, self._side = hardware, hardware.bench, side
        # What is on its way to the host: an error's name, or samples with their time and end-of-burst flag.
        self._queue: deque[str | tuple[Complex, float, bool]] = deque()

    def issue_stream_cmd(self, command: StreamCMD) -> None:
        hardware, bench = self._hardware, self._bench
        hardware.exchange()
        if command.mode is StreamMode.stop_cont:
            return  # what has left the radio still has to be read
        if command.mode is not StreamMode.num_done or command.stream_now or command.num_samps < 1:
            bench.violation("a capture is a timed num_done command")
        if self._side.settling:
            bench.violation("a capture began before the LO had locked")
        start_s = command.time_spec.get_real_secs()
        if bench.strikes("late_command") or start_s <= hardware.time_s:
            self._queue.append("late")
        else:
            self._deliver(self._digitise(command.num_samps + 3 * bench.strikes("long_capture")), start_s)

    def _digitise(self, count: int) -> Complex:
        bench, side = self._bench, self._side
        known_dbm = self._hardware.variant.family.receiver_full_scale_dbm
        top_dbm = (bench.rx_full_scale_dbm if known_dbm is None else known_dbm) - side.gain_db
        rate_hz = self._hardware.rate_hz(side)
        samples = bench.world.receive(side.lo_hz + side.shift_hz, rate_hz, count, top_dbm)[0]
        samples = quantise(samples * 10 ** (-top_dbm / 20), 1.0, 16)
        for fault in _TX_FAULTS:
            if (sender := bench.on_air) and (
                bench.strikes(fault) or (fault == "underflow" and sender.starves())
            ):
                sender.events.append(TXMetadataEventCode[fault])
                samples[count // 2 : count * 3 // 4] = 0  # nothing in the receiver's metadata shows it
        return samples

    def _deliver(self, samples: Complex, start_s: float) -> None:
        bench, half = self._bench, len(samples) // 2
        error = next((fault for fault in _RX_ERRORS if bench.strikes(fault)), None)
        head = (samples[:half], start_s, False)
        tail = (samples[half + 1 :], start_s + (half + 1) / self._hardware.rate_hz(self._side), True)
        if error:
            self._queue += [head, error]
        elif bench.strikes("lost_packet"):
            self._queue += [head, "lost_packet", tail]
        elif bench.strikes("silent_gap"):
            self._queue += [head, (np.append(tail[0], tail[0][-1:]), tail[1], True)]
        elif bench.strikes("short_capture"):
            self._queue.append((samples[:half], start_s, True))
        else:
            self._queue.append((samples, start_s, True))

    def recv(self, buffer: Complex, metadata: RXMetadata, timeout: float = 0.1) -> int:
        hardware = self._hardware
        hardware.check_link()
        self._bench.check_buffer(buffer)
        metadata.out_of_sequence = metadata.end_of_burst = metadata.has_time_spec = False
        item = self._queue.popleft() if self._queue else "timeout"
        if not isinstance(item, str) and item[1] > hardware.time_s + timeout:
            self._queue.appendleft(item)
            item = "timeout"
        if isinstance(item, str):
            metadata.out_of_sequence = item == "lost_packet"
            metadata.error_code = RXMetadataErrorCode["overflow" if metadata.out_of_sequence else item]
            hardware.time_s += timeout if item == "timeout" else 0.0
            return 0
        samples, at_s, last = item
        count = min(buffer.size, len(samples), _MOST_A_CALL)
        buffer.reshape(-1)[:count] = samples[:count]
        end_s = at_s + count / hardware.rate_hz(self._side)
        if count < len(samples):
            self._queue.appendleft((samples[count:], end_s, last))
        metadata.error_code, metadata.has_time_spec = RXMetadataErrorCode.none, True
        # As in UHD, a read that the buffer cuts short within the last packet has the flag too.
        left = len(samples) - count
        metadata.end_of_burst = last and (not left or (count == buffer.size and left < _PACKET))
        metadata.time_spec.set(at_s)
        hardware.time_s = max(hardware.time_s, end_s)
        return count
