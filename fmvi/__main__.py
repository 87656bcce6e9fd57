"""`python -m fmvi` is the `fmvi` command."""

from fmvi.cli import main

if __name__ == "__main__":
    main()
