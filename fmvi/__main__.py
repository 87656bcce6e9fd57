"""`python -m fmvi` is the `fmvi` command."""

import gc

from fmvi.cli import main

OBJECTS_A_COLLECTION = 100_000


def run() -> None:
    """Run the command as a process of its own, which need not keep searching its libraries' objects for garbage."""
    gc.set_threshold(OBJECTS_A_COLLECTION)
    try:
        main(windows_expand_args=False)  # a * stands for columns, and not for files
    finally:
        gc.freeze()


if __name__ == "__main__":
    run()
