"""`python -m jaxtoss`, the same as the `jaxtoss` command."""

import sys

from jaxtoss.cli import main

if __name__ == "__main__":
    sys.exit(main())
