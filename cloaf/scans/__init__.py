"""Scans and multi-view captures of people."""
