from cloaf.datasets.rendering import photograph  # noqa: F401  # OLD
