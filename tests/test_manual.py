"""The README and the tutorials, block by block, in an empty folder."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from cloaf.workflows import write_samples

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs" / "tutorials").glob("*.md"))]


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    return write_samples(tmp_path_factory.mktemp("samples"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_block_runs(page, samples, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names, commands = page.read_text(), {}, 0
    for block in re.finditer(r"```(\w*)\n(.*?)```", text, re.S):
        kind, code = block.groups()
        if kind == "python":
            exec(code, names)
        elif kind == "yaml":
            Path(re.findall(r"`(\S+\.yaml)`", text[: block.start()])[-1]).write_text(code)
        for line in code.splitlines() if kind in ("bash", "") else ():
            program, *words = shlex.split(line, comments=True)
            assert program in ("cloaf", "make", "pip")
            if words[0] == "samples" and page != PAGES[0]:
                shutil.copytree(samples, words[-1])
            elif program == "cloaf":
                status, _, errors = run(*words)
                assert status == ("exits with 1" in line), errors
            commands += 1
    assert commands


def test_samples_replace_no_file(samples, refused):
    assert "is not empty" in refused("samples", "-o", samples)
