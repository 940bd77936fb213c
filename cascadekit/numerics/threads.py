"""Run a computation on one BLAS thread.

numpy and scipy each bring their own pool of threads. Work that alternates between the two on small matrices
leaves each pool spinning while the other runs, which on a busy machine costs many times the arithmetic.
The size of a pool is one setting for the whole process, so it is left alone where the host has threads at work.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the pools are listed)
from threadpoolctl import ThreadpoolController


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_threaded() -> Iterator[None]:
    """Limit BLAS to one thread, as a `with` block or a decorator, if the main thread is alone.

    Daemon threads, such as those of a notebook or a progress bar, are not counted.
    """
    workers = [thread for thread in threading.enumerate() if not thread.daemon]
    alone = workers == [threading.current_thread()]
    with _pools().limit(limits=1, user_api="blas") if alone else nullcontext():
        yield
