from cloaf.training.objective import Losses  # noqa: F401  # OLD
