"""The processes that share one fit. Each must make the same calls in the same order."""

from collections.abc import Callable
from typing import Any, TypeVar

from fmvi._utils.errors import InputError

Value = TypeVar("Value")


class ProcessGroup:
    """A group of one process. `fmvi.trainers.distributed` has the group of several."""

    rank = 0
    size = 1

    def gather(self, value: Value) -> list[Value]:
        """Return every process's value, by rank."""
        return [value]

    def add_up(self, tensors: list[Any]) -> list[Any]:
        """Return the sums over processes of float64 tensors, in one exchange."""
        return tensors

    def agree(self, value: Any) -> Any:
        """Return the first process's value of a small tensor.

        A GPU rounds differently from call to call. Processes that branched on their own values would soon take
        different branches, and wait for each other for ever.
        """
        return value

    def synchronise(self, tensors: list[Any]) -> list[Any]:
        """Compare float64 tensors between processes, and return the first process's if they differ at all."""
        return tensors

    def total(self, value: Any) -> Any:
        """Return the sum over processes of a number or an array."""
        first, *others = self.gather(value)
        return sum(others, first)

    def largest(self, value: float) -> float:
        """Return the largest of the processes' numbers."""
        return max(self.gather(value))

    def together(self, work: Callable[[], Value]) -> Value:
        """Do local work. Bad input in any process is raised in all, so that none is left waiting."""
        fault = None
        try:
            result = work()
        except InputError as error:
            fault = error
        messages = [message for message in self.gather(None if fault is None else str(fault)) if message is not None]
        if messages:
            raise fault or InputError(messages[0])
        return result


SINGLE_PROCESS = ProcessGroup()


class Replicas(ProcessGroup):
    """Processes that each hold the same rows. They have nothing to add up, but must still decide alike."""

    def __init__(self, processes: ProcessGroup) -> None:
        self._processes = processes

    def agree(self, value: Any) -> Any:
        return self._processes.agree(value)

    def synchronise(self, tensors: list[Any]) -> list[Any]:
        return self._processes.synchronise(tensors)
