from cloaf.body.filters import auto_whittaker as denoised  # noqa: F401  # OLD
