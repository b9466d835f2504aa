"""Runs the command line as `python -m delagd`."""

from delagd.cli.main import main

if __name__ == "__main__":
    main()
