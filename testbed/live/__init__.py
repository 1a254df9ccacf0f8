"""Everything that touches instruments: safety, bias, the runner and calibration."""
