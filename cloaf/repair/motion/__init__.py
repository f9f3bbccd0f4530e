"""Repairs over time."""
