"""YAML configuration files, with inheritance and overrides.

A config is a stack of *layers*: the files that it `extends`, the config itself, and then each override. A later layer's
values win. The layers are merged here, and not by a library, because the merge must know which keys the user set, and
when a mapping replaces an earlier one.
"""

import difflib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, get_args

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


class _Layer(NamedTuple):
    source: Path | str
    """The file, or what messages call a flag or a mapping."""
    values: dict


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
    for source, values in layers:
        merged = _merge(merged, values, source)
        is_shipped = isinstance(source, Path) and source.resolve().parent == CONFIGS.resolve()
        if not is_shipped:
            own_keys.update(_leaf_keys(values))
    config = Config(merged)
    config.own_keys = frozenset(own_keys)
    return config


def validate(kind: type[S], values: Any, source: object) -> S:
    """Return the values as settings of a class, or raise an InputError that names the first key at fault."""
    try:
        return kind.model_validate(values)
    except ValidationError as error:
        # A misspelt key also makes the right one missing, so unknown keys are reported first.
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        key = ".".join(map(str, fault["loc"]))
        if fault["type"] == "extra_forbidden":
            name = fault["loc"][-1]
            similar = difflib.get_close_matches(str(name), _field_names(kind) - {name}, n=1)
            remedy = f"did you mean `{similar[0]}`?" if similar else "remove it, or see docs/configuration.md"
            raise InputError(f"{source}: unknown key `{key}`; {remedy}") from error
        if fault["type"] == "missing":
            raise InputError(f"{source}: the key `{key}` is missing; add it or pass `--{key} VALUE`") from error
        culprit = f"`{key}` is {str(fault['input'])[:60]!r}: " if key else ""
        raise InputError(f"{source}: {culprit}{fault['msg'].removeprefix('Value error, ')}") from error


def write_config(path: Path, settings: BaseModel) -> None:
    """Write every value of the settings, as a config that extends nothing."""
    values = {"version": VERSION, **settings.model_dump(mode="json")}
    with atomic_path(path) as scratch:
        scratch.write_text(yaml.safe_dump(values, sort_keys=False, allow_unicode=True), encoding="utf-8")


def _field_names(annotation: Any) -> set[str]:
    """Return the names of the fields of all settings classes that an annotation mentions, at any depth."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        fields = annotation.model_fields
        return set(fields).union(*(_field_names(field.annotation) for field in fields.values()))
    return set().union(*map(_field_names, get_args(annotation)))


# Collecting the layers


def _shipped_or_same(path: Path) -> Path:
    """Return the shipped config of that name if the path is a bare name and there is one, or else the path."""
    shipped = CONFIGS / f"{path.name.removesuffix('.yaml')}.yaml"
    return shipped if len(path.parts) == 1 and shipped.is_file() else path


def _read_file(path: Path, depth: int) -> list[_Layer]:
    """Return the layers of a file, which `depth` other configs extend."""
    if depth > MAX_DEPTH:
        raise InputError(f"{path}: `extends` goes round in a circle; remove one of them")
    values = _parse_yaml(read_text(path, MAX_BYTES), path)
    if not isinstance(values, dict):
        raise InputError(f"{path}: holds no `key: value` pairs; start from a file in configs/")
    return _with_parents(_Layer(path, values), path.parent, depth)


def _with_parents(layer: _Layer, folder: Path, depth: int) -> list[_Layer]:
    """Return the layers of the files that a config `extends`, and then its own, without `version` and `extends`."""
    source, values = layer
    if str(values.pop("version", VERSION)) != str(VERSION):
        raise InputError(f"{source}: its `version` is not {VERSION}, the newest that this cloaf reads; upgrade cloaf")
    parent = values.pop("extends", None)
    if parent is None:
        return [layer]
    # A file is never its own parent, so that a user's demo.yaml can extend the shipped `demo`.
    for candidate in (folder / str(parent), folder / f"{parent}.yaml", _shipped_or_same(Path(str(parent)))):
        if candidate != source and candidate.is_file():
            return [*_read_file(candidate, depth + 1), layer]
    nearby = "other file beside it" if isinstance(source, Path) else "file"
    raise InputError(f"{source}: extends `{parent}`, which is no {nearby} and no shipped config; correct it")


def _flag_overrides(overrides: Sequence[str]) -> Iterator[_Layer]:
    """Yield a layer for each `--a.b value` or `--a.b=value`. The value is YAML."""
    words = iter(overrides)
    for word in words:
        dotted_key, equals_sign, attached_text = word.removeprefix("--").partition("=")
        text = attached_text if equals_sign else next(words, None)
        if not word.startswith("--") or text is None:
            raise InputError(f"cannot read the override {word!r}; write it as `--key.subkey value`")
        yield _Layer(word, _nest(dotted_key, _parse_yaml(text, word)))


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
            raise _too_large(source)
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


def _leaf_keys(value: Any, key: Key = ()) -> Iterator[Key]:
    """Yield the place of each value that is not a mapping."""
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _leaf_keys(inner, (*key, str(name)))
    else:
        yield key


# Parsing YAML


class _StrictLoader(yaml.SafeLoader):
    """YAML's safe loader, which also refuses a repeated key and does not guess at numbers and dates."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict:
        """Return a mapping's dict. PyYAML by itself would silently keep the last value of a repeated key."""
        names = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in names:
                    problem = f"the key {key.value!r} appears twice"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                names.add(key.value)
        return super().construct_mapping(node, deep)

    def construct_decimal(self, node: yaml.ScalarNode) -> int | str:
        """Return a plain decimal integer as an int, and any other spelling as text."""
        # YAML 1.1 reads 010 as eight and 1:30 as ninety. Left as text, a number is read by the type of its key.
        text = node.value
        is_decimal = text == "0" or (text.lstrip("+-").isdigit() and text[0] != "0")
        return int(text) if is_decimal else text


_StrictLoader.add_constructor("tag:yaml.org,2002:int", _StrictLoader.construct_decimal)
_StrictLoader.add_constructor("tag:yaml.org,2002:timestamp", lambda _, node: node.value)


def _parse_yaml(text: str, source: object) -> Any:
    """Return the value of some YAML. Errors name its `source` and the line."""
    try:
        loader = _StrictLoader(text)
        root = loader.get_single_node()
        if root is None:
            return None
        # Aliases can make a small file expand without bound, so the nodes are counted before any value is built.
        if _is_within_limits(root):
            return loader.construct_document(root)
    except RecursionError as error:
        raise _too_large(source) from error
    except (yaml.YAMLError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        line = f"line {mark.line + 1}: " if mark else ""
        raise InputError(f"{source}: {line}{getattr(error, 'problem', error)}; correct the YAML") from error
    raise _too_large(source)


def _is_within_limits(root: yaml.Node) -> bool:
    """Return whether a document, with its aliases expanded, keeps to `MAX_DEPTH` levels and `MAX_VALUES` values."""
    level = [root]
    num_values = 0
    for _ in range(MAX_DEPTH):
        collections = [node for node in level if isinstance(node, yaml.CollectionNode)]
        num_values += sum(len(node.value) for node in collections)
        if num_values > MAX_VALUES:
            return False
        level = []
        for node in collections:
            for item in node.value:
                level.extend(item if isinstance(item, tuple) else [item])  # A mapping's items are (key, value).
    return not level


def _too_large(source: object) -> InputError:
    return InputError(f"{source}: over {MAX_DEPTH} levels or {MAX_VALUES:,} values; simplify it")
