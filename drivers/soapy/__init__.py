"""Pluto, LimeSDR, bladeRF and HackRF radios through SoapySDR, as receivers."""
