"""Readers and writers for sample files."""
