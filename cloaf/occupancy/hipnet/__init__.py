"""HIPNet."""
