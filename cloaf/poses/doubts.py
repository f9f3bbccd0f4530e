from cloaf.poses.reading.warnings import unread_keys  # noqa: F401  # OLD
