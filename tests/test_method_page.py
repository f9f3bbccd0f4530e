"""The method page and its companions: the functions that they name exist, and their Python runs."""

import pkgutil
import re
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[1] / "docs"
PAGES = ["method.md", "glossary.md", "fields.md", "occupancy.md", "prior.md"]
DOTTED_NAME = re.compile(r"`((?:cloaf|benchmarks)(?:\.\w+)+)")
PYTHON_BLOCK = re.compile(r"```python\n(.*?)```", re.DOTALL)


def text_of(page):
    return (DOCS / page).read_text(encoding="utf-8")


@pytest.mark.parametrize("page", PAGES)
def test_every_function_that_a_page_names_exists(page):
    names = DOTTED_NAME.findall(text_of(page))
    assert names
    for name in names:
        pkgutil.resolve_name(name)  # This raises if a module or an attribute is missing.


@pytest.mark.parametrize("page", [page for page in PAGES if PYTHON_BLOCK.search(text_of(page))])
def test_the_examples_run(page):
    variables = {}
    for code in PYTHON_BLOCK.findall(text_of(page)):
        exec(code, variables)
