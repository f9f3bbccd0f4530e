"""Hooks for MkDocs: the credits become a page, and the reference lists the public interface alone."""

import importlib
from pathlib import Path
from typing import Any

import griffe
from mkdocs.structure.files import File, Files

PUBLIC = ("cloaf", "cloaf.workflows", "cloaf.flow", "cloaf.occupancy", "cloaf.prior", "cloaf.hps")


def on_files(files: Files, config: Any) -> None:
    files.append(File.generated(config, "credits.md", content=Path("CREDITS.md").read_text().replace("](docs/", "](")))


def on_page_markdown(markdown: str, **_: Any) -> str:
    return markdown.replace("../CREDITS.md", "credits.md")


class PublicOnly(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        for name in PUBLIC:  # most of these lists are made at run time
            (pkg if name == "cloaf" else pkg[name.partition(".")[2]]).exports = importlib.import_module(name).__all__

    def on_class_members(self, *, cls: griffe.Class, **_: Any) -> None:
        for name, member in list(cls.members.items()):
            if not member.is_alias and member.docstring and member.docstring.value.startswith("Internal"):
                cls.del_member(name)
