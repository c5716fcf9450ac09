"""Keep linear algebra on one thread."""

from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits


@contextmanager
def one_thread() -> Iterator[None]:
    """The matrices here are small: more threads only spin, and make rounding vary by machine."""
    with threadpool_limits(1, user_api="blas"):
        yield
