"""Skipping tests whose data or program is absent, unless it is expected."""

import os

import pytest


def skip_without(reason):
    """Skip the running test, or fail it if `CLOAF_NO_SKIPS` says that this machine should have everything."""
    if os.environ.get("CLOAF_NO_SKIPS"):
        pytest.fail(f"{reason}, and CLOAF_NO_SKIPS is set")
    pytest.skip(reason)
