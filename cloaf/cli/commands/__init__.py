"""One module per command, named after it.

A module's docstring is its help. It defines `add_arguments(parser)` and `run(args) -> exit code`, which calls
one function of `cloaf.workflows` and prints. One that sets `TAKES_OVERRIDES = True`
receives the arguments that its parser does not know in `args.overrides`.
"""
