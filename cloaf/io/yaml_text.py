"""Parsing YAML as people type and paste it, within limits, with errors that name the cause and its line."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import yaml

from cloaf.errors import InputError

MAX_VALUES = 100_000
MAX_DEPTH = 32
Key = tuple[str, ...]
"""A value's place in a document, such as ("trainer", "steps")."""

# Web pages and word processors leave spaces that look plain, or cannot be seen, and that YAML takes for letters.
_WIDE_SPACES = "\u00a0\u2000-\u200a\u202f\u205f\u3000"
_INVISIBLE = "\u200b\u2060\ufeff"
_SPACES = f"[ \t{_WIDE_SPACES}{_INVISIBLE}]"
_QUOTED_OR_SPACES = re.compile(rf"""(?<![^\s\[{{,:])("(?:[^"\\]|\\.)*"|'[^']*')|{_SPACES}+""")
_LINE_END = re.compile(r"\r\n?")
_TYPOGRAPHIC_QUOTES = "\u201c\u201e\u201d\u2018\u2019\u00ab"

COMMON_MISTAKES = {
    r"\s*(```|~~~)": "it is a Markdown fence; delete that line",
    r" *\t": "it is indented with a tab; indent with spaces",
    r"\s*[\w.]+\s*\uff1a": "its colon is a full-width one; type a plain `: `",
    r"\s*[\w.]+:[^\s\\/]": "it has no space after the colon; write `key: value`",
    r"\s*[\w.]+\s*=": "it has `=`; write `key: value`",
    r'[^#]*"[^"]*\\': "a backslash in double quotes starts an escape; use single quotes, or `/` in paths",
}
"""The usual reasons for which a line is no YAML, by the pattern that shows each."""


class Document(NamedTuple):
    """The value of some YAML, and the line on which each of its keys stands, counted from 1."""

    value: Any
    lines: dict[Key, int]


def parse_yaml(text: str, source: object, allow_repeats: bool = False) -> Document:
    """Return the document that a text holds. Errors name its `source` and the line."""
    lines = [_with_plain_spaces(line) for line in _LINE_END.sub("\n", text).split("\n")]
    try:
        loader = _Loader("\n".join(lines))
        root = loader.get_single_node()
        if root is None:
            return Document(None, {})
        # Aliases can make a small file expand without bound, so the nodes are counted before any value is built.
        if _is_within_limits(root):
            key_lines = dict(_key_lines(root, (), allow_repeats))
            return Document(loader.construct_document(root), key_lines)
    except RecursionError as error:
        raise too_large(source) from error
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{source}: {_explain(error, lines)}") from error
    raise too_large(source)


def too_large(source: object) -> InputError:
    """Return the error for values that pass `MAX_DEPTH` or `MAX_VALUES`."""
    return InputError(f"{source}: over {MAX_DEPTH} levels or {MAX_VALUES:,} values; simplify it")


class _UnintendedYaml(yaml.MarkedYAMLError):
    """Valid YAML that cannot be what its author meant. Its `problem` ends with the remedy."""


class _Loader(yaml.SafeLoader):
    """YAML's safe loader, which does not guess at numbers and dates."""

    def construct_decimal(self, node: yaml.ScalarNode) -> int | str:
        """Return a plain decimal integer as an int, and any other spelling as text."""
        # YAML 1.1 reads 010 as eight and 1:30 as ninety. Left as text, a number is read by the type of its key.
        text = node.value
        is_decimal = text == "0" or (text.lstrip("+-").isdigit() and text[0] != "0")
        return int(text) if is_decimal else text

    def construct_fraction(self, node: yaml.ScalarNode) -> float | str:
        """Return a float, but leave 1:30.5 as text, and also 2.000, which is two thousand to half the world."""
        is_ambiguous = ":" in node.value or has_thousands_point(node.value)
        return node.value if is_ambiguous else self.construct_yaml_float(node)

    def construct_text(self, node: yaml.ScalarNode) -> str:
        """Return a string, unless typographic quotes would become a part of it."""
        if node.style is None and node.value.startswith(tuple(_TYPOGRAPHIC_QUOTES)):
            problem = f"{node.value[:40]} has typographic quotes; type plain ones, or none"
            raise _UnintendedYaml(problem=problem, problem_mark=node.start_mark)
        return self.construct_yaml_str(node)


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_decimal)
_Loader.add_constructor("tag:yaml.org,2002:float", _Loader.construct_fraction)
_Loader.add_constructor("tag:yaml.org,2002:str", _Loader.construct_text)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda _, node: node.value)


def has_thousands_point(value: Any) -> bool:
    """Return whether a value is a text such as `2.000`, which is a whole number whichever way the point is meant."""
    return isinstance(value, str) and bool(re.fullmatch(r"[1-9]\d{0,2}\.000", value))


def _with_plain_spaces(line: str) -> str:
    """Return a line with plain spaces wherever they part YAML's tokens. Those inside a value are the user's own."""
    indentation = len(line) - len(line.lstrip())

    def replace(match: re.Match) -> str:
        """Return a run of spaces as it should be read, or a quoted text as it is."""
        is_quoted = match[1] is not None
        before = line[match.start() - 1 : match.start()]
        after = line[match.end() : match.end() + 1]
        is_after_dash = before == "-" and match.start() == indentation + 1
        # Either neighbour is empty at an end of the line, and so counts as one of these marks.
        parts_tokens = before in ":,[{\"'" or after in ":,]}#" or is_after_dash
        if is_quoted or not parts_tokens:
            return match[0]
        spaces = re.sub(f"[{_WIDE_SPACES}]", " ", re.sub(f"[{_INVISIBLE}]", "", match[0]))
        is_indentation = not before and after not in "#"  # How deep a tab is meant to be cannot be told.
        return spaces if is_indentation else spaces.replace("\t", " ")

    return _QUOTED_OR_SPACES.sub(replace, line)


def _explain(error: Exception, lines: list[str]) -> str:
    """Return the line at fault, the cause and the remedy."""
    if isinstance(error, yaml.reader.ReaderError):
        number = "\n".join(lines).count("\n", 0, error.position) + 1
        return f"line {number}: it holds the control character U+{error.character:04X}; delete that"
    if not isinstance(error, yaml.MarkedYAMLError) or error.problem_mark is None:
        return f"{error}; correct the YAML"
    noticed_at = error.problem_mark.line
    if isinstance(error, _UnintendedYaml):
        return f"line {noticed_at + 1}: {error.problem}"

    # A line that is no `key: value` is taken for the start of a long text, so the parser stumbles only on a later one.
    content_lines = [index for index, line in enumerate(lines[: noticed_at + 1]) if line.strip()[:1] not in "#"]
    for index in content_lines[-2:]:
        for pattern, explanation in COMMON_MISTAKES.items():
            # A backslash is often valid, so it is blamed only if the parser names an escape.
            is_innocent = "backslash" in explanation and "escape" not in str(error.problem)
            if re.match(pattern, lines[index]) and not is_innocent:
                return f"line {index + 1}: {explanation}"
    # An unclosed quote or bracket, or a key without its colon, is at fault where it starts.
    if error.context_mark is not None and re.search("simple key|quoted|flow", str(error.context)):
        return f"line {error.context_mark.line + 1}: {error.problem} {error.context}; correct the YAML"
    if len(content_lines) > 1:
        previous = content_lines[-2]
        if ":" not in lines[previous] and not lines[previous].lstrip().startswith("-"):
            return f"line {previous + 1}: it has no colon; write `key: value`, or start a comment with `#`"
    return f"line {noticed_at + 1}: {error.problem}; correct the YAML, and check the indentation up to there"


def _key_lines(node: yaml.Node, place: Key, allow_repeats: bool) -> Iterator[tuple[Key, int]]:
    """Yield the place and line of each key and list item. PyYAML would silently keep the last of a repeated key."""
    if isinstance(node, yaml.SequenceNode):
        for index, item in enumerate(node.value):
            yield (*place, str(index)), item.start_mark.line + 1
            yield from _key_lines(item, (*place, str(index)), allow_repeats)
    elif isinstance(node, yaml.MappingNode):
        names = set()
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                continue
            if key.value in names and not allow_repeats:
                raise _UnintendedYaml(
                    problem=f"the key {key.value!r} appears twice; keep one", problem_mark=key.start_mark
                )
            names.add(key.value)
            yield (*place, key.value), key.start_mark.line + 1
            yield from _key_lines(value, (*place, key.value), allow_repeats)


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
