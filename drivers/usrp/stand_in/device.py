"""The stand-in's ``MultiUSRP``: settings are coerced as silently as UHD coerces them."""

import math
import re
from collections.abc import Callable
from typing import Any

from drivers.usrp.families import B2XX
from drivers.usrp.stand_in.hardware import Hardware, Side
from drivers.usrp.stand_in.streamers import RxStreamer, TxStreamer
from drivers.usrp.stand_in.values import MetaRange, SensorValue, StreamArgs, TimeSpec, TuneRequest, TuneResult

_CLOCKS = MetaRange(5e6, 61.44e6)
_CALIBRATED_WITHIN_HZ = 100e6
_REFERENCES = ("internal", "external", "gpsdo")


class _Channel:
    """The calls that exist once for tx and once for rx, named without that word."""

    def __init__(self, hardware: Hardware, side: Side) -> None:
        self._hardware, self._side = hardware, side

    def _change(self, what: str) -> None:
        if self._hardware.in_burst and any(self._side is side for side in self._hardware.sides["tx"]):
            self._hardware.bench.violation(f"the {what} was changed while sending")

    def get_usrp_info(self) -> dict[str, str]:
        return {"mboard_id": self._hardware.variant.board_id, "mboard_serial": self._hardware.serial}

    def get_antennas(self) -> list[str]:
        return list(self._side.antennas)

    def get_antenna(self) -> str:
        return self._side.antenna

    def set_antenna(self, antenna: str) -> None:
        self._change("antenna")
        if antenna not in self._side.antennas:
            raise RuntimeError(f"ValueError: no antenna {antenna}")
        self._side.antenna = antenna

    def get_gain_range(self) -> MetaRange:
        return self._side.gains

    def get_gain(self) -> float:
        return self._side.gain_db

    def set_gain(self, gain_db: float) -> None:
        self._change("gain")
        self._side.gain_db = float(self._side.gains.coerce(gain_db))

    def get_bandwidth(self) -> float:
        return self._side.bandwidth_hz

    def set_bandwidth(self, bandwidth_hz: float) -> None:
        self._change("bandwidth")
        self._side.bandwidth_hz = self._hardware.variant.bandwidths.coerce(bandwidth_hz)

    def get_rate(self) -> float:
        return self._hardware.rate_hz(self._side)

    def set_rate(self, rate_hz: float) -> None:
        self._change("rate")
        hardware = self._hardware
        if hardware.automatic_clock and rate_hz > _CLOCKS.high:
            raise RuntimeError("ValueError: the rate is over the highest master clock")
        self._side.asked_rate_hz = rate_hz
        rates = {side.asked_rate_hz for sides in hardware.sides.values() for side in sides}
        common = rate_hz if rates <= {rate_hz, None} else math.lcm(*(round(r) for r in rates if r))
        if hardware.automatic_clock and common <= _CLOCKS.high:
            doublings = min(math.floor(math.log2(_CLOCKS.high / common)), 8)
            hardware.master_clock_hz = _CLOCKS.coerce(common * 2.0**doublings)

    def get_fe_freq_range(self) -> MetaRange:
        return self._hardware.variant.lo

    def get_freq(self) -> float:
        return self._side.lo_hz + self._side.shift_hz

    def set_freq(self, request: TuneRequest) -> TuneResult:
        self._change("carrier")
        side, clock_hz = self._side, self._hardware.master_clock_hz
        side.lo_hz, side.settling = (
            self.get_fe_freq_range().coerce(request.target_freq + request.lo_off),
            True,
        )
        side.shift_hz = math.remainder(request.target_freq - side.lo_hz, clock_hz)  # too far wraps round
        sends = any(side is each for each in self._hardware.sides["tx"])
        far = abs(side.lo_hz - side.calibrated_hz) > _CALIBRATED_WITHIN_HZ
        if sends and far and self._hardware.variant.family is B2XX:
            self._hardware.calibrate_transmitter(side)
        return TuneResult(side.lo_hz, side.shift_hz)

    def get_sensor_names(self) -> list[str]:
        return ["temp", "lo_locked"]

    def get_sensor(self, name: str) -> SensorValue:
        if name != "lo_locked":
            raise RuntimeError(f"LookupError: no sensor {name}")
        settling, self._side.settling = self._side.settling, False
        return SensorValue(not settling and not self._hardware.bench.strikes("unlocked"))

    def set_dc_offset(self, automatic: bool) -> None:
        if not isinstance(automatic, bool):
            self._hardware.bench.violation("a number sets a fixed correction and leaves the automatic one on")
        if automatic and not self._hardware.variant.switches_corrections:
            raise RuntimeError("NotImplementedError: this radio has no such switch")

    set_iq_balance = set_dc_offset


class MultiUSRP:
    def __init__(self, hardware: Hardware) -> None:
        hardware.exchange()
        hardware.handles.add(self)
        self._hardware = hardware

    def __getattr__(self, name: str) -> Callable[..., Any]:
        """``set_tx_gain(gain, channel)`` and its like. The channel must be given."""
        match = re.fullmatch(r"(\w+)_([tr]x)(_\w+)", name)
        if not match or not hasattr(_Channel, match[1] + match[3]):
            raise AttributeError(f"the stand-in's MultiUSRP has no {name}")

        def call(*arguments: Any) -> Any:
            self._hardware.exchange()
            channel = _Channel(self._hardware, self._side(match[2], arguments[-1]))
            return getattr(channel, match[1] + match[3])(*arguments[:-1])

        return call

    def _side(self, direction: str, channel: int) -> Side:
        if channel not in (0, 1):
            raise RuntimeError(f"LookupError: IndexError: no channel {channel}")
        return self._hardware.sides[direction][channel]

    def get_tx_num_channels(self) -> int:
        return 2

    get_rx_num_channels = get_tx_num_channels

    def get_time_now(self, mboard: int = 0) -> TimeSpec:
        self._hardware.check_link()  # polled, so not counted as an exchange
        return TimeSpec(self._hardware.time_s)

    def get_master_clock_rate(self, mboard: int = 0) -> float:
        self._hardware.exchange()
        return self._hardware.master_clock_hz

    def set_master_clock_rate(self, rate_hz: float, mboard: int = 0) -> None:
        self._hardware.exchange()
        if self._hardware.variant.family is B2XX:  # the others keep the clock that they were opened with
            self._hardware.master_clock_hz, self._hardware.automatic_clock = _CLOCKS.coerce(rate_hz), False

    def get_clock_sources(self, mboard: int) -> list[str]:
        return list(_REFERENCES)

    def get_clock_source(self, mboard: int) -> str:
        return self._hardware.clock_source

    def set_clock_source(self, source: str, mboard: int = 0) -> None:
        self._hardware.exchange()
        if source not in _REFERENCES:
            raise RuntimeError(f"LookupError: KeyError: no clock source {source}")
        self._hardware.clock_source = source

    def get_mboard_sensor_names(self, mboard: int = 0) -> list[str]:
        return ["ref_locked"]

    def get_mboard_sensor(self, name: str, mboard: int = 0) -> SensorValue:
        self._hardware.exchange()
        if name != "ref_locked":
            raise RuntimeError(f"LookupError: no sensor {name}")
        hardware = self._hardware
        return SensorValue(hardware.clock_source != "internal" and not hardware.bench.strikes("unlocked"))

    def _streamer_side(self, direction: str, arguments: StreamArgs) -> Side:
        self._hardware.exchange()
        if (arguments.cpu_format, arguments.otw_format) != ("fc32", "sc16") or len(arguments.channels) != 1:
            self._hardware.bench.violation("a streamer is fc32 over sc16, on one channel")
        side = self._side(direction, arguments.channels[0])
        side.asked_rate_hz = side.asked_rate_hz or self._hardware.rate_hz(side)  # now counts as asked for
        return side

    def get_tx_stream(self, arguments: StreamArgs) -> TxStreamer:
        return TxStreamer(self._hardware, self._streamer_side("tx", arguments))

    def get_rx_stream(self, arguments: StreamArgs) -> RxStreamer:
        return RxStreamer(self._hardware, self._streamer_side("rx", arguments))
