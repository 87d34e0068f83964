"""``python -m pmleak`` is the same as ``pmleak``."""

from pmleak.cli import main

if __name__ == "__main__":
    main()
