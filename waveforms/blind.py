"""The documented home of blind recovery, which is part of the receiver."""

from waveforms.receiver.blind import recover_angles

__all__ = ["recover_angles"]
