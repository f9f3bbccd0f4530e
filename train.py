"""The same as `cloaf train`."""

import sys

from cloaf.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
