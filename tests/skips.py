"""Skipping tests whose data or program is absent, unless it is expected."""

import os

import pytest


def skip_without(reason):
    """Skip the running test, or fail it if `CLOAF_NO_SKIPS` is 1 or a word of the reason, such as `Chromium`."""
    expected = os.environ.get("CLOAF_NO_SKIPS")
    if expected == "1" or expected in reason.split():
        pytest.fail(f"{reason}, and CLOAF_NO_SKIPS is {expected}")
    pytest.skip(reason)
