"""Meshes with no crossing at all, creases included."""
