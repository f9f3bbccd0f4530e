"""Hooks for MkDocs: the credits become a page, and the reference lists the public interface alone."""

import importlib
from pathlib import Path
from typing import Any

import griffe
from mkdocs.structure.files import File, Files

PUBLIC_SUBPACKAGES = ("workflows", "flow", "occupancy", "prior", "hps")


def on_files(files: Files, config: Any) -> None:
    """Add CREDITS.md, which lies outside the manual's folder, as a page."""
    credits = Path("CREDITS.md").read_text(encoding="utf-8")
    # Its links start from the repository's root, and the page's must start from the manual's folder.
    content = credits.replace("](docs/", "](")
    files.append(File.generated(config, "credits.md", content=content))


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Return a page with its links to CREDITS.md pointed at the page that `on_files` adds."""
    return markdown.replace("../CREDITS.md", "credits.md")


class PublicOnly(griffe.Extension):
    """Keeps what is not public out of the Python reference."""

    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        """Give each public package its `__all__`. Most are made at run time, so griffe cannot read them."""
        for module in (pkg, *(pkg[name] for name in PUBLIC_SUBPACKAGES)):
            module.exports = importlib.import_module(module.path).__all__

    def on_class_members(self, *, cls: griffe.Class, **_: Any) -> None:
        """Remove the members whose docstring starts with "Internal"."""
        for name, member in list(cls.members.items()):
            if not member.is_alias and member.docstring and member.docstring.value.startswith("Internal"):
                cls.del_member(name)
