"""The vertical scale and the waveform preamble, which Infiniium and InfiniiVision share."""

from dataclasses import dataclass

from drivers.instruments._scope import Scope, ScopeSettings


@dataclass(frozen=True)
class Preamble:
    points: int
    sample_rate_hz: float
    volts_per_code: float
    zero_v: float


class KeysightScope(Scope):
    Settings = ScopeSettings

    def _set_scale(self, division_v: float) -> float:
        header = f":CHAN{self._settings.channel}:RANG"
        return self._scpi.set_if_changed(header, division_v * self.DIVISIONS) / self.DIVISIONS

    def _preamble(self, word_format: int, plain_type: int) -> Preamble:
        """The two families number their formats and acquisition types differently."""
        reply = self._scpi.query(":WAV:PRE?")
        try:
            form, kind, points, _, interval_s, _, _, step_v, origin_v, reference = map(
                float, reply.split(",")[:10]
            )
        except ValueError:
            raise self._scpi.nonsense(":WAV:PRE?", reply) from None
        if (form, kind) != (word_format, plain_type):
            raise self._scpi.error(
                f"its record has format {form:g} and type {kind:g}, not plain 16-bit samples"
            )
        self._require_sane(points, interval_s, step_v)
        return Preamble(int(points), 1 / interval_s, step_v, origin_v - reference * step_v)
