"""Stand-ins that speak each instrument's protocol and act on the simulated world. Start at ``lab``."""
