"""From a capture to its figures. A frame goes through these stages, in this order:

1. ``tuning`` finds its band, and ``acquisition`` where it starts, and its carrier offset, roughly.
2. ``tracking`` refines both, and the clock offset, from block to block.
3. ``sync`` resamples the capture onto the frame's own time base.
4. ``demodulation`` takes out DC and equalises, with the fits in ``equaliser`` and ``varying``.
5. ``chain`` decodes. Without the side information, ``unaided`` first reads it, from a header or ``blind``, and
   ``decisions`` follows the phase between the pilots.
6. ``measurement`` works out the metrics, and ``link`` the errors.

Any other reference has ``following`` for stages 2 and 3. A looped file then goes through ``periods`` and ``plain``, and
two records of any length through ``alignment``. ``sighting`` serves the safety checks.
"""

from waveforms.receiver.chain import receive, receive_unaided
from waveforms.receiver.demodulation import Estimates, Received, ReceiverOptions

__all__ = ["Estimates", "Received", "ReceiverOptions", "receive", "receive_unaided"]
