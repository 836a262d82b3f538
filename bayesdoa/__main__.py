"""``python -m bayesdoa``."""

import sys

from bayesdoa._cli import main

if __name__ == "__main__":
    sys.exit(main())
