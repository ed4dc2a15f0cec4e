"""`python -m tnmlip`."""

import sys

from tnmlip.cli import main

if __name__ == "__main__":
    sys.exit(main())
