"""YAML configuration files, with inheritance and command-line overrides."""

import difflib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar, get_args

import yaml
from pydantic import BaseModel, ValidationError

from cloaf.errors import InputError
from cloaf.io.atomic import atomic_path
from cloaf.io.text import read_text
from cloaf.paths import CONFIGS

S = TypeVar("S", bound=BaseModel)
VERSION = 1
MAX_BYTES = 1 << 20
MAX_VALUES = 100_000
MAX_DEPTH = 32
Key = tuple[str, ...]
"""A setting's place in a config, such as ("trainer", "steps")."""
_ONE_OR_NAMED = {("data", "test")}
"""These keys hold either one mapping with a `kind`, or several such mappings by name."""


class Config(dict):
    """A config's merged values."""

    own_keys: frozenset[Key] = frozenset()
    """The keys that the user's own files and flags set. Those that only a shipped config sets are not among them."""


class _Loader(yaml.SafeLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        problem=f"the key {key.value!r} appears twice", problem_mark=key.start_mark
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)


# YAML 1.1 reads 010 as eight and 1:30 as ninety. Left as text, a number is read by the type of its key.
_Loader.add_constructor(
    "tag:yaml.org,2002:int",
    lambda _, node: (
        int(node.value)
        if (node.value.lstrip("+-").isdigit() and node.value[0] != "0") or node.value == "0"
        else node.value
    ),
)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda _, node: node.value)


def _parse(text: str, source: object) -> Any:
    try:
        loader = _Loader(text)
        root = loader.get_single_node()
        level, count = [root], 0
        for _ in range(MAX_DEPTH):  # aliases can make a small file expand without bound
            count += sum(len(node.value) for node in level if isinstance(node, yaml.CollectionNode))
            if count > MAX_VALUES:
                break
            items = (item for node in level if isinstance(node, yaml.CollectionNode) for item in node.value)
            level = [node for item in items for node in (item if isinstance(item, tuple) else (item,))]
        if level:
            raise RecursionError
        return None if root is None else loader.construct_document(root)
    except RecursionError as error:
        raise InputError(f"{source}: over {MAX_DEPTH} levels or {MAX_VALUES:,} values; simplify it") from error
    except (yaml.YAMLError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f"line {mark.line + 1}: " if mark else ""
        raise InputError(f"{source}: {where}{getattr(error, 'problem', error)}; correct the YAML") from error


def has_named_entries(values: dict) -> bool:
    """Return whether a key that holds one entry or several holds them by name. No setting of an entry is a mapping."""
    return any(isinstance(value, dict) for value in values.values())


def _replaces(earlier: dict, later: dict, key: Key, source: object) -> bool:
    """Return whether a later mapping takes an earlier one's place, as one of another `kind` or another form does."""
    if key in _ONE_OR_NAMED and has_named_entries(later):
        return not has_named_entries(earlier)
    if key in _ONE_OR_NAMED and has_named_entries(earlier) and "kind" not in later:
        names = [str(name) for name in earlier]
        strays = [name for name in later if str(name) not in names]
        if strays:
            place = ".".join(key)
            raise InputError(
                f"{source}: `{place}` holds {', '.join(names)} by name, and `{strays[0]}` is none of them; say whose "
                f"it is, as in `--{place}.NAME.{strays[0]}`, or replace them all by giving `{place}.kind` first"
            )
    return "kind" in later and later["kind"] != earlier.get("kind")


def _merge(earlier: dict, later: dict, source: object, key: Key = ()) -> dict:
    """Return the later values over the earlier ones. `source` is the file or the flag that the later come from."""
    merged = dict(earlier)
    for name, value in later.items():
        old = merged.get(name)
        inner_key = (*key, str(name))
        if isinstance(old, dict) and isinstance(value, dict) and not _replaces(old, value, inner_key, source):
            merged[name] = _merge(old, value, source, inner_key)
        else:
            merged[name] = value
    return merged


def _leaf_keys(value: Any, key: Key = ()) -> Iterator[Key]:
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _leaf_keys(inner, (*key, str(name)))
    else:
        yield key


def _shipped(path: Path) -> Path:
    """The shipped config of that name, if the path is a bare name and there is one."""
    shipped = CONFIGS / f"{path.name.removesuffix('.yaml')}.yaml"
    return shipped if len(path.parts) == 1 and shipped.is_file() else path


def _read_files(path: Path, depth: int = 0) -> list[tuple[Path, dict]]:
    """Return a file and those that it `extends`, each with its values. The one that extends nothing comes first."""
    if depth > MAX_DEPTH:
        raise InputError(f"{path}: `extends` goes round in a circle; remove one of them")
    values = _parse(read_text(path, MAX_BYTES), path)
    if not isinstance(values, dict):
        raise InputError(f"{path}: holds no `key: value` pairs; start from a file in configs/")
    if str(values.pop("version", VERSION)) != str(VERSION):
        raise InputError(f"{path}: its `version` is not {VERSION}, the newest that this cloaf reads; upgrade cloaf")
    parent = values.pop("extends", None)
    if parent is None:
        return [(path, values)]
    places = (path.parent / str(parent), path.parent / f"{parent}.yaml", _shipped(Path(str(parent))))
    base = next((place for place in places if place != path and place.is_file()), None)
    if base is None:
        raise InputError(
            f"{path}: extends `{parent}`, which is no other file beside it and no shipped config; correct it"
        )
    return [*_read_files(base, depth + 1), (path, values)]


def _read_flags(overrides: Sequence[str]) -> Iterator[tuple[str, dict]]:
    """Yield each `--a.b value` as its flag and the values `{a: {b: value}}`."""
    words = iter(overrides)
    for word in words:
        key, equals, text = word.removeprefix("--").partition("=")
        value: Any = text if equals else next(words, None)
        if not word.startswith("--") or value is None:
            raise InputError(f"cannot read the override {word!r}; write it as `--key.subkey value`")
        value = _parse(value, word)
        for part in reversed(key.split(".")):
            value = {part: value}
        yield word, value


def read_config(path: str | Path, overrides: Sequence[str] = ()) -> Config:
    """Return a file's values, over those of the file that it `extends`, under `--a.b value` overrides.

    A bare name that is no file names a shipped config.
    """
    file = Path(path) if Path(path).is_file() else _shipped(Path(path))
    merged: dict = {}
    own_keys: set[Key] = set()
    for source, values in [*_read_files(file), *_read_flags(overrides)]:
        merged = _merge(merged, values, source)
        is_shipped = isinstance(source, Path) and source.resolve().parent == CONFIGS.resolve()
        if not is_shipped:
            own_keys.update(_leaf_keys(values))
    config = Config(merged)
    config.own_keys = frozenset(own_keys)
    return config


def _keys(kind: Any) -> set[str]:
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        return set(kind.model_fields).union(*(_keys(field.annotation) for field in kind.model_fields.values()))
    return set().union(*map(_keys, get_args(kind)))


def validate(kind: type[S], values: Any, source: object) -> S:
    """Typed settings, or an error that names the first key at fault."""
    try:
        return kind.model_validate(values)
    except ValidationError as error:
        fault = min(error.errors(), key=lambda e: e["type"] != "extra_forbidden")
        key = ".".join(map(str, fault["loc"]))
        if fault["type"] == "extra_forbidden":
            close = difflib.get_close_matches(str(fault["loc"][-1]), _keys(kind) - {fault["loc"][-1]}, 1)
            remedy = f"did you mean `{close[0]}`?" if close else "remove it, or see docs/configuration.md"
            raise InputError(f"{source}: unknown key `{key}`; {remedy}") from error
        if fault["type"] == "missing":
            raise InputError(f"{source}: the key `{key}` is missing; add it or pass `--{key} VALUE`") from error
        given = f"`{key}` is {str(fault['input'])[:60]!r}: " if key else ""
        raise InputError(f"{source}: {given}{fault['msg'].removeprefix('Value error, ')}") from error


def write_config(path: Path, settings: BaseModel) -> None:
    values = {"version": VERSION, **settings.model_dump(mode="json")}
    with atomic_path(path) as scratch:
        scratch.write_text(yaml.safe_dump(values, sort_keys=False, allow_unicode=True), encoding="utf-8")
