"""Converters from the text of an argument to its value, for argparse's `type=`.

argparse quotes a converter's name in its errors, as in "invalid number value", so the inner functions are named after
what they accept.
"""

import json
import math
from argparse import ArgumentTypeError
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

Number = TypeVar("Number", int, float)


def at_least(number_type: type[Number], minimum: Number) -> Callable[[str], Number]:
    """Return a converter to a finite number that is no smaller than the minimum."""

    def number(text: str) -> Number:
        """Return the number. argparse puts this function's name into its message for text that is none."""
        value = number_type(text)
        if not minimum <= value < math.inf:  # NaN fails both comparisons.
            raise ArgumentTypeError(f"must be {minimum} or more")
        return value

    return number


def or_auto(to_number: Callable[[str], float]) -> Callable[[str], float | str]:
    """Return a converter that accepts the word `auto` as well as a number."""

    def number_or_auto(text: str) -> float | str:
        return text if text == "auto" else to_number(text)

    return number_or_auto


def file_ending(*suffixes: str) -> Callable[[str], Path]:
    """Return a converter to the path of a file that has one of these suffixes."""

    def path(text: str) -> Path:
        """Return the path with `~` expanded."""
        file = Path(text)
        if file.suffix.lower() not in suffixes:
            raise ArgumentTypeError(f"{text} must end in {' or '.join(suffixes)}")
        if file.is_dir():
            raise ArgumentTypeError(f"{text} is a folder")
        return file.expanduser()

    return path


def shard(text: str) -> tuple[int, int]:
    """Return the index and the number of shards in `I/N`. The workflow checks their range."""
    index, num_shards = map(int, text.split("/"))
    return index, num_shards


def json_object(text: str) -> dict[str, Any]:
    """Return the keywords in the text of a JSON object."""
    with suppress(ValueError):
        keywords = json.loads(text)
        if isinstance(keywords, dict):
            return keywords
    raise ArgumentTypeError(f"""{text} is no JSON object; write it as '{{"width": 64}}'""")
