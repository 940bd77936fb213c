"""Run a computation on one BLAS thread.

numpy and scipy each bring their own pool of threads. Work that alternates between the two on small matrices
leaves each pool spinning while the other runs, which on a busy machine costs a hundred times the arithmetic.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the pools are listed)
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limit = ExitStack()
_callers = 0


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_threaded() -> Iterator[None]:
    """Limit BLAS to one thread, as a `with` block or a decorator. The last caller to leave restores it."""
    global _callers
    with _lock:
        if not _callers:
            _limit.enter_context(_pools().limit(limits=1, user_api="blas"))
        _callers += 1
    try:
        yield
    finally:
        with _lock:
            _callers -= 1
            if not _callers:
                _limit.close()
