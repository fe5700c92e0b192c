"""`python -m experiments.sweep` is `jaxtoss sweep`."""

import sys

from jaxtoss.cli import main

if __name__ == "__main__":
    sys.exit(main(["sweep", *sys.argv[1:]]))
