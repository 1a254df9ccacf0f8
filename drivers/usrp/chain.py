"""One channel of a radio in one direction: what transmitting and receiving have in common.

UHD coerces every request without raising, so each is checked against its range and read back.
"""

import math
from contextlib import AbstractContextManager
from typing import Any, Literal

from drivers.context import Context
from drivers.roles import InstrumentError, RateError, ReadBack, UnsupportedError
from drivers.usrp.families import flat_rate_hz, is_flat
from drivers.usrp.radio import Radio, RadioSettings, uhd_errors, wait_for

PASSBAND = 0.8  # of a sample rate, what the radio's half-band filters keep flat
_CARRIER_TOLERANCE_HZ = 10.0  # the digital mixer's step is well under 1 Hz


class Chain:
    def __init__(
        self, side: Literal["tx", "rx"], settings: RadioSettings, context: Context, name: str
    ) -> None:
        self.label = f"{name} (USRP {settings.address!r})"
        self.settings = settings
        self.state: ReadBack = {}
        # Reached only as this attribute: a local variable would live on in tracebacks, past the device.
        self.streamer: Any = None
        self._side, self._name, self._transcript = side, name, context.transcript
        self._asked_rate_hz: float | None = None
        self._tuned: tuple[float, float] | None = None  # the carrier, and the master clock it was set under
        self.radio = Radio.open(settings, context, self.label, self)
        self.closed = False
        try:
            with self.errors("set up the radio"):
                self.set_up()
        except BaseException:
            self.close()
            raise

    def set_up(self) -> None:
        settings, device = self.settings, self.radio.device
        if settings.channel >= (channels := getattr(device, f"get_{self._side}_num_channels")()):
            raise self.refusal(f"there is no channel {settings.channel}. Choose from 0 to {channels - 1}")
        info = self.call("get_usrp_{}_info")
        version = getattr(self.radio.uhd, "__version__", "before 4.7")
        model, serial = info.get("mboard_id", "USRP"), info.get("mboard_serial", "")
        self.identity = f"Ettus Research,{model},{serial},UHD {version}"
        self.note(f"< {self.identity}")
        self.radio.set_clocking(settings, self.label)
        if settings.antenna is not None:
            if settings.antenna not in (known := self.call("get_{}_antennas")):
                raise self.refusal(f"there is no antenna {settings.antenna!r}. There are: {', '.join(known)}")
            self.set("antenna", settings.antenna)
        self.record(channel=settings.channel, antenna=self.call("get_{}_antenna"))
        self.record(clock_source=device.get_clock_source(0))
        if settings.antenna not in (None, self.state["antenna"]):
            raise self.failure(f"the antenna stayed {self.state['antenna']!r}. Choose another")
        self._has_lo_sensor = "lo_locked" in self.call("get_{}_sensor_names")
        self._has_reference_sensor = "ref_locked" in device.get_mboard_sensor_names(0)

    def close(self) -> None:
        if not self.closed:
            self.closed, self.streamer = True, None
            self.radio.release(self)

    def errors(self, doing: str) -> AbstractContextManager[None]:
        if self.closed:
            raise self.failure(f"cannot {doing} once closed. Open the bench again")
        return uhd_errors(self.label, doing)

    def failure(self, text: str) -> InstrumentError:
        self.note(f"! {text}")
        return InstrumentError(f"{self.label}: {text}")

    def refusal(self, text: str) -> UnsupportedError:
        return UnsupportedError(f"{self.label}: {text}")

    def note(self, text: str) -> None:
        self._transcript.add(self._name, text)

    def record(self, **values: float | str | bool) -> None:
        """Keep what the radio reported, and put what is new into the transcript."""
        if news := [f"{key}={value}" for key, value in values.items() if self.state.get(key) != value]:
            self.note(f"< {' '.join(news)}")
        self.state |= values

    def call(self, method: str, *arguments: Any) -> Any:
        """A MultiUSRP method on this channel; ``{}`` in its name stands for tx or rx."""
        return getattr(self.radio.device, method.format(self._side))(*arguments, self.settings.channel)

    def set(self, setting: str, value: float | str | bool) -> None:
        self.note(f"> set_{self._side}_{setting} {value}")
        self.call(f"set_{{}}_{setting}", value)

    def gain_range_db(self) -> tuple[float, float, float]:
        """Lowest, highest and step. Some radios have another range in each band."""
        gains = self.call("get_{}_gain_range")
        return gains.start(), gains.stop(), gains.step()

    def set_gain(self, gain_db: float) -> float:
        self.set("gain", gain_db)
        self.record(gain_db=self.call("get_{}_gain"))
        return float(self.state["gain_db"])

    def master_clock_hz(self) -> float:
        return float(self.radio.device.get_master_clock_rate(0))

    def set_rate(self, rate_hz: float) -> float:
        """Return the rate in force, which the other side of a B2xx can move along with the master clock."""
        # A B2xx goes on reporting the old rate after its clock has moved, until the rate is set again.
        if rate_hz != self._asked_rate_hz or self.master_clock_hz() != self.state["master_clock_hz"]:
            self._asked_rate_hz = None
            self.set("rate", rate_hz)
        if self.streamer is None:
            # Once, since some radios fail after a few hundred streamers. Not before a rate is set, or a B2xx
            # would go on choosing master clocks that also suit its default rate.
            arguments = self.radio.uhd.usrp.StreamArgs("fc32", "sc16")
            arguments.channels = [self.settings.channel]
            self.streamer = getattr(self.radio.device, f"get_{self._side}_stream")(arguments)
        self.record(sample_rate_hz=self.call("get_{}_rate"), master_clock_hz=self.master_clock_hz())
        self._asked_rate_hz = rate_hz
        return float(self.state["sample_rate_hz"])

    def rate_refusal(self, rate_hz: float) -> RateError:
        actual_hz, clock_hz = float(self.state["sample_rate_hz"]), float(self.state["master_clock_hz"])
        works_hz, family = flat_rate_hz(clock_hz, rate_hz), self.radio.family
        gives = f"gives {actual_hz / 1e6:.9g}"
        if math.isclose(actual_hz, rate_hz, rel_tol=1e-7):
            gives = "is an odd multiple of that, so the band would droop"
        clocks_hz = family.clocks_hz if family else ()
        if clock_hz in clocks_hz:  # or it is a relative with other clocks, as an N320 is
            suited = [
                hz for hz in clocks_hz if math.isclose(flat_rate_hz(hz, rate_hz), rate_hz, rel_tol=1e-9)
            ]
            cure = f"Set master_clock_hz = {suited[0]:.10g}, or plan" if suited else "Plan"
        else:
            cure = "Set master_clock_hz to an even multiple of the rate, or plan"
        return RateError(
            f"{self.label}: asked for {rate_hz / 1e6:.9g} MS/s, its {clock_hz / 1e6:.9g} MHz master clock "
            f"{gives}. {cure} for {works_hz / 1e6:.9g} MS/s",
            rate_hz,
            works_hz,
            lambda other_hz: math.isclose(flat_rate_hz(clock_hz, other_hz), other_hz),
        )

    def droops(self) -> bool:
        return not is_flat(round(float(self.state["master_clock_hz"]) / float(self.state["sample_rate_hz"])))

    def would_retune(self, frequency_hz: float, rate_hz: float) -> bool:
        """Whether the LO or the master clock may move, on which a radio calibrates itself."""
        return self._tuned is None or self._tuned[0] != frequency_hz or self.would_move_clock(rate_hz)

    def would_move_clock(self, rate_hz: float) -> bool:
        return rate_hz != self._asked_rate_hz and not self.radio.clock_is_fixed

    def check_carrier(self, frequency_hz: float) -> None:
        """At the rate in force. Uses the front end's range: the overall one counts the digital mixer in."""
        offset_hz, span = self.settings.lo_offset_hz, self.call("get_fe_{}_freq_range")
        if not span.start() <= frequency_hz + offset_hz <= span.stop():
            raise self.refusal(
                f"its LO covers {span.start() / 1e6:g} to {span.stop() / 1e6:g} MHz, not "
                f"{(frequency_hz + offset_hz) / 1e6:g}. Change the carrier or lo_offset_hz"
            )
        self._check_offset(PASSBAND * float(self.state["master_clock_hz"]), "master_clock_hz")

    def _check_offset(self, width_hz: float, key: str) -> None:
        room_hz = max((width_hz - PASSBAND * float(self.state["sample_rate_hz"])) / 2, 0.0)
        if abs(self.settings.lo_offset_hz) > room_hz:
            raise self.refusal(
                f"lo_offset_hz puts the band outside the radio's filters. Keep it within ±{room_hz:.6g}, "
                f"or raise {key}"
            )

    def tune(self, frequency_hz: float) -> None:
        """Follows ``set_rate``. An LO that is in place is left alone: each tune recalibrates some radios."""
        wanted = (frequency_hz, float(self.state["master_clock_hz"]))
        self.check_carrier(frequency_hz)
        if wanted != self._tuned:
            self._tuned, offset_hz = None, self.settings.lo_offset_hz
            self.note(f"> set_{self._side}_freq {frequency_hz} lo_offset {offset_hz}")
            request = self.radio.uhd.types.TuneRequest
            # Without an offset of ours, a daughterboard that needs one chooses its own.
            result = self.call(
                "set_{}_freq", request(frequency_hz, offset_hz) if offset_hz else request(frequency_hz)
            )
            if self.settings.bandwidth_hz is not None:
                self.set("bandwidth", self.settings.bandwidth_hz)
            self.record(lo_hz=result.actual_rf_freq, bandwidth_hz=self.call("get_{}_bandwidth"))
        self.record(frequency_hz=(actual_hz := self.call("get_{}_freq")))
        if abs(actual_hz - frequency_hz) > _CARRIER_TOLERANCE_HZ:
            self._tuned = None
            raise self.refusal(
                f"asked for {frequency_hz / 1e6:.10g} MHz, it tuned to {actual_hz / 1e6:.10g}. "
                "Change the carrier or lo_offset_hz"
            )
        self._check_offset(float(self.state["bandwidth_hz"]), "bandwidth_hz")
        self._tuned = wanted
        if not wait_for(lambda: self.unlocked() is None, self.settings.timeout_s):
            raise self.failure(
                f"{self.unlocked() or 'the LO was slow to lock'} after {self.settings.timeout_s:g} s. "
                "Check clock_source and the 10 MHz reference"
            )

    def unlocked(self) -> str | None:
        """Which oscillator is out of lock. A B2xx has no reference lock to show on its internal clock."""
        device = self.radio.device
        disciplined = self._has_reference_sensor and device.get_clock_source(0) != "internal"
        if disciplined and not device.get_mboard_sensor("ref_locked", 0).to_bool():
            return "the reference is not locked"
        if self._has_lo_sensor and not self.call("get_{}_sensor", "lo_locked").to_bool():
            return "the LO is not locked"
        return None
