"""The same as `cloaf eval`."""

import sys

from cloaf.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["eval", *sys.argv[1:]]))
