import pytest

from tests.training.runs import TINY


@pytest.fixture
def config(downloads, models, tmp_path):
    root = downloads[0]
    (path := tmp_path / "tiny.yaml").write_text(f"""
output: {tmp_path / "run"}
body: {models}
model: {{architecture: {TINY}}}
data:
  train:
    eft: {{kind: coco-eft, path: {root}/coco/COCO2014-All-ver01.json, images: {root}/coco}}
  test: {{kind: 3dpw, path: {root}/3dpw}}
eval: {{batch_size: 3, repair: none}}
trainer: {{steps: 6, batch_size: 2, learning_rate: 0.01, log_every: 1, checkpoint_every: 2}}
""")
    return path


@pytest.fixture(autouse=True)
def no_closing_report(monkeypatch):
    """These tests train for a few steps, and scoring two models would take most of their time.

    tests/evaluation/test_comparison.py covers the report, and runs in other processes still make it.
    """
    monkeypatch.setattr("cloaf.workflows.training.closing_report", lambda recipe, weights: None)
