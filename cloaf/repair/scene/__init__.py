"""Repairs among other people, and on a floor."""
