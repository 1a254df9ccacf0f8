"""Searches for the phase sequence that gives a block its lowest peak, or its least distortion."""
