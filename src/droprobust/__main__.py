"""Run the command line as ``python -m droprobust``."""

from droprobust.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
