"""Fitting a body to a multi-view capture."""
