from cloaf.io.cache import cached_tables, digest  # noqa: F401  # OLD
