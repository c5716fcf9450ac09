"""A block's work, cut into pieces that fit between steps."""

import math
from collections.abc import Generator
from typing import Generic, TypeAlias, TypeVar

_Result = TypeVar("_Result")
# It yields after each piece.
Job: TypeAlias = Generator[None, None, _Result]

# So many ciphertexts' pieces fit the steps that a block leaves for them, at one piece a step.
_CIPHERTEXTS_IN_TIME = 2


class Ahead(Generic[_Result]):
    """Holds one job at a time. `ciphertexts` is how many a job works on.

    The result of a job that has failed is None, and never that of the job before.
    """

    _result: _Result

    def __init__(self, ciphertexts: int) -> None:
        self._pieces = range(math.ceil(ciphertexts / _CIPHERTEXTS_IN_TIME))
        self._job: Job[_Result] | None = None
        self._worked = False

    def start(self, job: Job[_Result]) -> None:
        self._job = job

    def work(self) -> None:
        """Between two steps."""
        if self._job:
            self._worked = True
            try:
                for _ in self._pieces:
                    next(self._job)
            except StopIteration as end:
                self._job, self._result = None, end.value

    def keep_up(self) -> None:
        """In each step, for an owner that is given no time between them."""
        if self._job and not self._worked:
            self.work()
        self._worked = False

    def result(self) -> _Result:
        while self._job:
            self.work()
        return self._result


def at_once(job: Job[_Result]) -> _Result:
    ahead = Ahead[_Result](1)
    ahead.start(job)
    return ahead.result()
