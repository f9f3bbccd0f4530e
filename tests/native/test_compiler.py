"""The short route through numba means what Python means, and the keys and the list follow the source."""

import ast
import importlib
import importlib.util
import re
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import cloaf
from cloaf.native import dispatch, helper, inlined, noalloc_kernel, sources
from cloaf.native.signatures import listed_signatures, signature_of

PACKAGE = Path(cloaf.__file__).parent
STALE = "run `python scripts/list_kernels.py`"


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("CLOAF_CACHE", str(tmp_path))


def awkward_function(as_helper, as_step):
    """A function with each thing that has a short cut, and the same things where the short cut must not apply."""

    @as_helper
    def pick(options, index):
        return options[index]

    @as_step
    def step(grid, flags, k):
        flags[-k] = grid[k, -1, -2]
        return pick((1.5, 2.5, 3.5), k) + pick((4.0, 5.0, 6.0), 0)

    def awkward(grid, strided, small, flags, count):
        total = 0.0
        for k in range(count):
            if k % 2 == 0:
                remembered = grid[-1, k % 3, small[0]]
            total += remembered * strided[-k, 1] + step(grid, flags, k) + grid[k][1, -k]
            small[-1 - k] = 3 + k
            grid[-k, 0, k] = flags[k]
        for first in range(-2, count):
            for second in range(first, 1):  # Some of these ranges end before they start.
                total += first * second
            for second in range(first, -3, -2):
                total += second
        return total

    return awkward


@pytest.mark.parametrize("lean_versions", [(numba.version_info.short,), ()], ids=["lean", "numba's own"])
def test_compiled_code_agrees_with_python(lean_versions, empty_cache, monkeypatch):
    if lean_versions and numba.version_info.short not in dispatch.LEAN_NUMBA_VERSIONS:
        pytest.skip("this version of numba compiles in its own way")
    monkeypatch.setattr(dispatch, "LEAN_NUMBA_VERSIONS", lean_versions)

    def arguments():
        grid = np.random.default_rng(0).normal(size=(4, 3, 5)).round()
        return grid, np.arange(20.0).reshape(4, 5).T, np.arange(1, 7, dtype=np.uint16), np.zeros(5, bool)

    compiled = noalloc_kernel(awkward_function(helper, inlined))
    plain = awkward_function(lambda function: function, lambda function: function)
    got = arguments()
    expected = arguments()
    assert compiled(*got, 3) == plain(*expected, 3)
    for array, expected_array in zip(got, expected, strict=True):
        np.testing.assert_array_equal(array, expected_array)
    with pytest.raises(IndexError):  # It is raised two helpers down.
        compiled(*got, 4)


def test_python_cannot_call_a_helper():
    with pytest.raises(TypeError, match="only compiled code"):
        helper(lambda: 1)()


def test_a_change_to_an_imported_constant_is_compiled(tmp_path, empty_cache, monkeypatch):
    package = tmp_path / "edited"
    package.mkdir()
    (package / "__init__.py").touch()
    (package / "between.py").write_text("from edited import (\n    constants,\n)\nSIZE = constants.SIZE")
    (package / "code.py").write_text(
        "from cloaf.native import noalloc_kernel\nfrom edited.between import SIZE\n"
        "@noalloc_kernel\ndef size():\n    return SIZE"
    )
    monkeypatch.syspath_prepend(tmp_path)
    for size in (1, 20):
        (package / "constants.py").write_text(f"SIZE = {size}")
        assert importlib.import_module("edited.code").size() == size
        # The next round is as a new process would find things.
        for name in [name for name in sys.modules if name.startswith("edited")]:
            del sys.modules[name]
        for remembered in (sources.source_hash, sources._imported_names, sources._source):
            remembered.cache_clear()


def test_the_key_follows_every_import_that_python_sees():
    for name in {signature.module for signature in listed_signatures()}:
        followed = sources.dependencies(name)
        for module in followed - {"cloaf"}:
            tree = ast.parse(Path(importlib.util.find_spec(module).origin).read_text("utf-8"))
            imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
            assert not any(node.level for node in imports), "relative imports are not followed"
            assert {node.module for node in imports if node.module.startswith("cloaf")} <= followed


def test_every_kernel_is_listed_with_types_that_can_be_read_back():
    defined = set()
    for path in PACKAGE.rglob("*.py"):
        module = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        defined |= {(module, name) for name in re.findall(r"^@\w*kernel\ndef (\w+)", path.read_text("utf-8"), re.M)}
    assert {(signature.module, signature.function) for signature in listed_signatures()} == defined, STALE
    for signature in listed_signatures():
        assert signature_of(signature.kernel(), signature.argument_types()) == signature, STALE


def test_the_list_has_the_types_that_are_used(tmp_path):
    script = PACKAGE.parent / "scripts" / "list_kernels.py"
    subprocess.run([sys.executable, script, "-o", tmp_path / "now.json"], check=True, capture_output=True)
    assert (tmp_path / "now.json").read_text() == (PACKAGE / "assets" / "kernels.json").read_text(), STALE
