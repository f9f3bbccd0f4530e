"""Poses as meshes, animations and pictures."""
