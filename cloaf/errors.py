"""The one error that blames the input rather than the program."""


class InputError(ValueError):
    """A file, argument or setting cannot be used.

    The message is one line that names the culprit, the cause and the remedy. The command line prints it and exits
    with code 2.
    """


def ranges(rows: list[int], most: int = 12) -> str:
    """Row numbers for a message, such as `3-7, 12`."""
    spans: list[list[int]] = []
    for row in rows:
        if spans and row == spans[-1][1] + 1:
            spans[-1][1] = row
        else:
            spans.append([row, row])
    told = ", ".join(f"{a}-{b}" if b > a else str(a) for a, b in spans[:most])
    return told + (", ..." if len(spans) > most else "")
