"""YAML configuration files, with inheritance and overrides.

A config is a stack of *layers*: the files that it `extends`, the config itself, and then each override. A later layer's
values win. The layers are merged here, and not by a library, because the merge must know which keys the user set, and
when a mapping replaces an earlier one.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple, TypeVar

import yaml
from pydantic import BaseModel, ValidationError

from cloaf.errors import InputError
from cloaf.io.atomic import atomic_path
from cloaf.io.config_errors import explain_fault
from cloaf.io.text import read_text
from cloaf.io.yaml_text import MAX_DEPTH, MAX_VALUES, Key, has_thousands_point, parse_yaml, too_large
from cloaf.paths import CONFIGS

S = TypeVar("S", bound=BaseModel)
VERSION = 1
MAX_BYTES = 1 << 20
_ONE_OR_NAMED = {("data", "test")}
"""These keys hold either one mapping with a `kind`, or several such mappings by name."""


class Config(dict):
    """A config's merged values."""

    own_keys: frozenset[Key] = frozenset()
    """The keys that the user's own files and flags set. Those that only a shipped config sets are not among them."""
    origins: Mapping[Key, str] = MappingProxyType({})
    """The file and the line that set each key, unless a flag or a mapping did."""

    def origin_of(self, place: Key, default: object) -> object:
        """Return the file and line that set a key. Its place may have parts that are not in the file, such as kinds."""
        key: Key = ()
        for name in place:
            if (*key, name) in self.origins:
                key = (*key, name)
        return self.origins.get(key) or default


class _Layer(NamedTuple):
    source: Path | str
    """The file, or what messages call a flag or a mapping."""
    values: dict
    lines: Mapping[Key, int] = MappingProxyType({})

    def origin_of(self, key: Key) -> str:
        """Return the source, with a key's line if it has one."""
        return f"{self.source}: line {self.lines[key]}" if key in self.lines else str(self.source)


def read_config(path: str | Path | Mapping[str, Any], overrides: Sequence[str] | Mapping[str, Any] = ()) -> Config:
    """Return a config's values, over those of the file that it `extends` and under the overrides.

    Args:
        path: a YAML file, the bare name of a shipped config, or a mapping of what such a file would hold. The file
            that a mapping `extends` is looked for in the working folder, and then among the shipped configs.
        overrides: words such as `["--trainer.steps", "5"]`, or a mapping such as `{"trainer.steps": 5}` or
            `{"trainer": {"steps": 5}}`.
    """
    if isinstance(path, Mapping):
        layers = _with_parents(_Layer("the config", _copy_as_dicts(path, "the config")), folder=Path(), depth=0)
    else:
        layers = _read_file(Path(path) if Path(path).is_file() else _shipped_or_same(Path(path)), depth=0)
    layers += _mapping_overrides(overrides) if isinstance(overrides, Mapping) else _flag_overrides(overrides)

    merged: dict = {}
    own_keys: set[Key] = set()
    origins: dict[Key, str] = {}
    for layer in layers:
        source, values, lines = layer
        merged = _merge(merged, values, source)
        keys = [key for key, _ in _leaves(values)]
        is_shipped = isinstance(source, Path) and source.resolve().parent == CONFIGS.resolve()
        if not is_shipped:
            own_keys.update(keys)
        # No line of an earlier file is to blame for what a flag has set, and none of a shipped config ever is.
        origins |= {key[:depth]: "" for key in keys for depth in range(1, len(key) + 1)}
        if not is_shipped:
            origins |= {key: layer.origin_of(key) for key in lines}
    config = Config(merged)
    config.own_keys = frozenset(own_keys)
    config.origins = origins
    return config


def validate(kind: type[S], values: Any, source: object) -> S:
    """Return the values as settings of a class, or raise an InputError that names the first key at fault.

    For a `Config`, the error names the file and the line that set the key, where there is one, and not the `source`.
    """
    config = values if isinstance(values, Config) else Config()
    try:
        settings = kind.model_validate(values)
    except ValidationError as error:
        # A misspelt key also makes the right one missing, so unknown keys are reported first.
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        place = tuple(map(str, fault["loc"]))
        if fault["type"] == "union_tag_invalid":
            place = (*place, fault["ctx"]["discriminator"].strip("'"))
        origin = source if fault["type"] == "missing" else config.origin_of(place, source)
        raise InputError(f"{origin}: {explain_fault(fault, kind)}") from error

    for key, text in _leaves(dict(config)):
        if has_thousands_point(text) and type(_setting_at(settings, key)) is int:
            raise InputError(
                f"{config.origin_of(key, source)}: `{'.'.join(key)}` is {text}, which may mean {text[:-4]} or "
                f"{text.replace('.', '')}; write it without the point"
            )
    return settings


def write_config(path: Path, settings: BaseModel) -> None:
    """Write every value of the settings, as a config that extends nothing."""
    values = {"version": VERSION, **settings.model_dump(mode="json")}
    with atomic_path(path) as scratch:
        scratch.write_text(yaml.safe_dump(values, sort_keys=False, allow_unicode=True), encoding="utf-8")


def _setting_at(settings: BaseModel, key: Key) -> Any:
    """Return the validated value at a key, or None if the settings keep it elsewhere."""
    value: Any = settings
    for name in key:
        value = value.get(name) if isinstance(value, dict) else getattr(value, name, None)
    return value


# Collecting the layers


def _shipped_or_same(path: Path) -> Path:
    """Return the shipped config of that name if the path is a bare name and there is one, or else the path."""
    shipped = CONFIGS / f"{path.name.removesuffix('.yaml')}.yaml"
    return shipped if len(path.parts) == 1 and shipped.is_file() else path


def _read_file(path: Path, depth: int) -> list[_Layer]:
    """Return the layers of a file, which `depth` other configs extend."""
    if depth > MAX_DEPTH:
        raise InputError(f"{path}: `extends` goes round in a circle; remove one of them")
    values, lines = parse_yaml(read_text(path, MAX_BYTES), path)
    if not isinstance(values, dict):
        raise InputError(
            f"{path}: holds no `key: value` pairs; start from a shipped config, as with `extends: finetune`"
        )
    return _with_parents(_Layer(path, values, lines), path.parent, depth)


def _with_parents(layer: _Layer, folder: Path, depth: int) -> list[_Layer]:
    """Return the layers of the files that a config `extends`, and then its own, without `version` and `extends`."""
    source, values, _ = layer
    version = str(values.pop("version", VERSION))
    if not re.fullmatch(rf"0*{VERSION}([.,]0*)?", version):
        raise InputError(
            f"{layer.origin_of(('version',))}: its `version` is {version[:20]}, and this cloaf reads {VERSION}; "
            "correct it, or upgrade cloaf"
        )
    parent = values.pop("extends", None)
    if parent is None:
        return [layer]
    # A file is never its own parent, so that a user's demo.yaml can extend the shipped `demo`.
    for candidate in (folder / str(parent), folder / f"{parent}.yaml", _shipped_or_same(Path(str(parent)))):
        if candidate != source and candidate.is_file():
            return [*_read_file(candidate, depth + 1), layer]
    nearby = "other file beside it" if isinstance(source, Path) else "file"
    origin = layer.origin_of(("extends",))
    raise InputError(f"{origin}: extends `{parent}`, which is no {nearby} and no shipped config; correct it")


def flag_pairs(words: Sequence[str]) -> Iterator[tuple[str, str | None]]:
    """Yield each `--key value` or `--key=value` as a flag and its text. A word that is neither has the text None."""
    remaining = iter(words)
    for word in remaining:
        flag, equals_sign, text = word.partition("=")
        if not word.startswith("--"):
            yield word, None
        else:
            yield flag, text if equals_sign else next(remaining, None)


def _flag_overrides(overrides: Sequence[str]) -> Iterator[_Layer]:
    """Yield a layer for each `--a.b value` or `--a.b=value`. The value is YAML."""
    for flag, text in flag_pairs(overrides):
        if text is None:
            raise InputError(f"cannot read the override {flag!r}; write it as `--key.subkey value`")
        yield _Layer(flag, _nest(flag.removeprefix("--"), parse_yaml(text, flag).value))


def _mapping_overrides(overrides: Mapping[str, Any]) -> Iterator[_Layer]:
    """Yield a layer for each item, so that the items act as flags in the same order would."""
    for dotted_key, value in overrides.items():
        source = f"the override `{dotted_key}`"
        yield _Layer(source, _nest(str(dotted_key), _copy_as_dicts(value, source)))


def _nest(dotted_key: str, value: Any) -> dict:
    """Return `{a: {b: value}}` for the key `a.b`."""
    for name in reversed(dotted_key.split(".")):
        value = {name: value}
    return value


def _copy_as_dicts(value: Any, source: str) -> Any:
    """Return a caller's value with its nested mappings copied into dicts, within the limits that hold for a file."""
    num_values = 0

    def copy(item: Any, depth: int) -> Any:
        """Return a copy of an item that lies `depth` levels down."""
        nonlocal num_values
        num_values += 1
        if depth >= MAX_DEPTH or num_values > MAX_VALUES:
            raise too_large(source)
        if isinstance(item, Mapping):
            return {name: copy(inner, depth + 1) for name, inner in item.items()}
        if isinstance(item, list | tuple):
            return [copy(inner, depth + 1) for inner in item]
        return item

    return copy(value, depth=0)


# Merging the layers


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


def _replaces(earlier: dict, later: dict, key: Key, source: object) -> bool:
    """Return whether a later mapping takes an earlier one's place, as one of another `kind` or another form does."""
    if key in _ONE_OR_NAMED and has_named_entries(later):
        return not has_named_entries(earlier)
    if key in _ONE_OR_NAMED and has_named_entries(earlier) and "kind" not in later:
        names = [str(name) for name in earlier]
        unknown = [name for name in later if str(name) not in names]
        if unknown:
            place = ".".join(key)
            raise InputError(
                f"{source}: `{place}` holds {', '.join(names)} by name, and `{unknown[0]}` is none of them; say whose "
                f"it is, as in `--{place}.NAME.{unknown[0]}`, or replace them all by giving `{place}.kind` first"
            )
    return "kind" in later and later["kind"] != earlier.get("kind")


def has_named_entries(values: dict) -> bool:
    """Return whether a key that holds one entry or several holds them by name. No setting of an entry is a mapping."""
    return any(isinstance(value, dict) for value in values.values())


def _leaves(value: Any, key: Key = ()) -> Iterator[tuple[Key, Any]]:
    """Yield each value that is not a mapping, after its place."""
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _leaves(inner, (*key, str(name)))
    else:
        yield key, value
