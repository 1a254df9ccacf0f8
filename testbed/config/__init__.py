"""Bench and plan files."""
