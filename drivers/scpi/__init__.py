"""The one SCPI layer: bounded exchanges, the error queue, blocks, and recovery after a failure."""
