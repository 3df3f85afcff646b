"""`python -m jsketch` checks and times the library on the default device."""

import sys

if __name__ == "__main__":
    from jsketch.selftest.report import main

    sys.exit(main())
