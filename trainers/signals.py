"""End training between two steps, on a scheduler's SIGTERM or on Ctrl-C, so that a checkpoint can still be written."""

import signal
import threading
from typing import Any

from lightning.pytorch.utilities.exceptions import SIGTERMException

from fmvi._utils.process_group import ProcessGroup

TERMINATED = 128 + signal.SIGTERM  # the exit status by which shells and schedulers know a job that SIGTERM ended


class StopSignals:
    """Takes the place of Lightning's handler while training runs. Lightning puts the earlier ones back afterwards.

    Lightning's own handler exits with 0. Under DDP it also broadcasts, which would block a process that is in the
    middle of a step's exchange. Make this object before Lightning starts to train, so that it finds the user's handler.

    Attributes:
        agreed: the signal that all processes are stopping for, or 0.
    """

    def __init__(self) -> None:
        self.agreed, self._received, self._users_handler = 0, 0, signal.getsignal(signal.SIGTERM)

    def listen(self) -> None:
        """Start to take note of signals."""
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self._note)
            if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
                signal.signal(signal.SIGINT, self._note)

    def stop_if_asked(self, processes: ProcessGroup) -> None:
        """Raise in all processes, if any has had a signal."""
        self.agreed = int(processes.largest(self._received))
        if self.agreed:
            raise KeyboardInterrupt if self.agreed == signal.SIGINT else SIGTERMException(TERMINATED)

    def _note(self, number: int, frame: Any) -> None:
        if number == signal.SIGINT == self._received:
            raise KeyboardInterrupt  # a second Ctrl-C does not wait
        self._received = max(self._received, int(number))  # SIGTERM outranks the SIGINT that a dying parent sends
        if number == signal.SIGTERM and callable(self._users_handler):
            self._users_handler(number, frame)
