"""The exact self-intersection test, and near contacts."""
