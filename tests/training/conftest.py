import pytest


@pytest.fixture(autouse=True)
def no_closing_report(monkeypatch):
    """These tests train for a few steps, and scoring two models would take most of their time.

    tests/evaluation/test_comparison.py covers the report, and runs in other processes still make it.
    """
    monkeypatch.setattr("cloaf.workflows.training.closing_report", lambda recipe, weights: None)
