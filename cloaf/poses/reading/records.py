"""Naming the record at fault in a file that has many."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def in_record(name: str) -> Iterator[None]:
    """Return a context that puts a record's name, such as `person 3`, before whatever is wrong with it."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"in {name}, {error}") from error
    except KeyError as error:
        raise ValueError(f"{name} has no `{error.args[0]}`") from error
