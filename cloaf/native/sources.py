"""A key that changes whenever the source behind a module does.

Machine code holds copies of the helpers and the constants that a kernel uses, from whichever module they come. numba
would notice a change only in the kernel's own file.
"""

import hashlib
import re
from functools import cache
from importlib import import_module
from pathlib import Path

# Every command reads some thirty files for this. Parsing them would take ten times as long as matching.
_IMPORT = re.compile(r"^ *(?:from (?P<package>[\w.]+) )?import (?P<names>\([^)]*\)|.*)", re.MULTILINE)


@cache
def source_hash(module_name: str) -> str:
    """Return a hash of the source of a module and of its `dependencies`."""
    digest = hashlib.sha256()
    for name in sorted(dependencies(module_name)):
        digest.update(f"{name}\n{_source(name)}".encode())
    return digest.hexdigest()[:12]


def dependencies(module_name: str) -> set[str]:
    """Return a module's name, and those of all that it imports from cloaf or from its own package, at any depth."""
    followed_packages = {"cloaf", module_name.partition(".")[0]}
    found = {module_name}
    unread = [module_name]
    while unread:
        for name in _imported_names(unread.pop()):
            is_followed = name.partition(".")[0] in followed_packages
            if is_followed and name not in found and _source(name) is not None:
                found.add(name)
                unread.append(name)
    return found


@cache
def _imported_names(module_name: str) -> list[str]:
    """Return the dotted names that a module imports, also within functions. Not all of them are modules."""
    imported = []
    for statement in _IMPORT.finditer(_source(module_name) or ""):
        package = statement["package"]
        names = re.findall(r"[\w.]+", statement["names"])
        if package is None:
            imported += names
        else:
            imported += [package, *(f"{package}.{name}" for name in names)]
    return imported


@cache
def _source(module_name: str) -> str | None:
    """Return the source of a module, or None if there is none. Only its top package is imported for that."""
    top_name, *inner_names = module_name.split(".")
    top_file = Path(str(import_module(top_name).__file__))
    if not inner_names:
        return top_file.read_text("utf-8")
    path = top_file.parent.joinpath(*inner_names)
    for candidate in (path / "__init__.py", path.with_suffix(".py")):
        if candidate.is_file():
            return candidate.read_text("utf-8")
    return None
