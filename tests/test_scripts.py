"""The benchmarks and the asset scripts take too long to run here, so only their calls are checked.

mypy misses some of these: it sees no signature through `functools.cache`, and does not follow imports from `tests`.
"""

import ast
import inspect
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PROGRAMS = sorted(path for folder in ("benchmarks", "scripts") for path in (ROOT / folder).glob("*.py"))


def imported_functions(tree):
    """Return the functions that a program imports from the package and from the tests, by its names for them."""
    functions = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith(("cloaf.", "tests.")):
            module = import_module(node.module)
            for alias in node.names:
                imported = getattr(module, alias.name, None)
                if callable(imported) and inspect.isfunction(inspect.unwrap(imported)):
                    functions[alias.asname or alias.name] = imported
    return functions


@pytest.mark.parametrize("path", PROGRAMS, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_every_call_fits_its_functions_signature(path):
    tree = ast.parse(path.read_text())
    functions = imported_functions(tree)
    for call in ast.walk(tree):
        if not isinstance(call, ast.Call) or getattr(call.func, "id", None) not in functions:
            continue
        keywords = dict.fromkeys(keyword.arg for keyword in call.keywords)
        if None in keywords or any(isinstance(argument, ast.Starred) for argument in call.args):
            continue  # What is unpacked cannot be counted.
        try:
            inspect.signature(functions[call.func.id]).bind(*call.args, **keywords)
        except TypeError as error:
            pytest.fail(f"line {call.lineno}: {call.func.id}: {error}")
