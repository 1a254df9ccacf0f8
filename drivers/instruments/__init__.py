"""Drivers for real instruments, one file each. Files that start with _ hold what several share."""
