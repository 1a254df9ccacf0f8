"""From a capture to its figures. A frame goes through these stages, in this order:

1. ``acquisition`` finds where it starts, and its carrier offset, roughly.
2. ``tracking`` refines both, and the clock offset, from block to block.
3. ``sync`` resamples the capture onto the frame's own time base.
4. ``demodulation`` takes out DC and equalises, with the fits in ``equaliser``.
5. ``chain`` reads the side information, from a header or ``blind``, and decodes.
6. ``measurement`` works out the metrics.

A looped waveform that is not our frame has ``following`` for stages 1 to 3 and ``plain`` for the rest.
``alignment`` serves two records of any length, and ``sighting`` the safety checks.
"""

from waveforms.receiver.chain import receive, receive_unaided
from waveforms.receiver.demodulation import Estimates, Received, ReceiverOptions

__all__ = ["Estimates", "Received", "ReceiverOptions", "receive", "receive_unaided"]
