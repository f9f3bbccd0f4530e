"""The one error that blames the input rather than the program."""

MAX_RANGES = 12
"""A message lists at most this many runs of rows."""


class InputError(ValueError):
    """A file, argument or setting cannot be used.

    The message is one line that names the culprit, the cause and the remedy. The command line prints it and exits
    with code 2.
    """


def is_out_of_memory(error: BaseException) -> bool:
    """Return whether an error means that memory ran out. Torch says so only in the text of a RuntimeError."""
    phrases = ("out of memory", "can't allocate memory", "Cannot allocate memory", "not enough memory")
    is_from_torch = isinstance(error, RuntimeError) and any(phrase in str(error) for phrase in phrases)
    return is_from_torch or isinstance(error, MemoryError)


def raise_if_out_of_memory(error: BaseException, path: object) -> None:
    """Raise an InputError if reading a file failed for lack of memory, so that a sound file is not blamed."""
    if is_out_of_memory(error):
        remedy = "free some, or if the file is small, replace it, since it is truncated or damaged"
        raise InputError(f"{path}: does not fit in memory; {remedy}") from error


def ranges(rows: list[int]) -> str:
    """Return ascending row numbers as text for a message, such as `3-7, 12`."""
    spans: list[list[int]] = []
    for row in rows:
        if spans and row == spans[-1][1] + 1:
            spans[-1][1] = row
        else:
            spans.append([row, row])
    text = ", ".join(f"{first}-{last}" if last > first else str(first) for first, last in spans[:MAX_RANGES])
    return f"{text}, ..." if len(spans) > MAX_RANGES else text
