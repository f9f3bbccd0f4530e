"""The one error that blames the input rather than the program."""


class InputError(ValueError):
    """A file, argument or setting cannot be used.

    The message is one line that names the culprit, the cause and the remedy. The command line prints it and exits
    with code 2.
    """
