"""One module for each command, named after it.

A module's docstring is the command's help, and the module defines two functions:

- `add_arguments(parser)` declares the flags.
- `run(args)` builds the settings objects, calls one function of `cloaf.workflows`, prints, and returns the exit code.
  It refuses a combination of flags with `args.parser.error`.

A module that sets `TAKES_OVERRIDES = True` gets the words that its parser does not know as `args.overrides`.

Every command's module is imported for `cloaf --help`, so none may import NumPy or torch. `cloaf.workflows` loads a
function only when it is first used.
"""
