"""The exact self-intersection test, and near contacts."""

CREASE_M = 0.3
"""Surfaces nearer than this along the template's edges may fold into each other, as skinning makes them."""
HAND_SCALE = 6.0
"""An edge on a hand counts this many times its length, because a hand's folds are that much smaller."""
