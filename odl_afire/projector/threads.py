"""Worker threads and reusable buffers for the compiled kernels.

The kernels release the GIL and run in a plain thread pool. Unlike Numba's own parallel loops,
that compiles quickly, carries the FFTs too, and is safe after a fork and under other threads.
"""

import contextlib
import functools
import math
import os
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numba
import numpy as np
from numpy.typing import DTypeLike
from threadpoolctl import ThreadpoolController

_CACHE_LINE = 64
_PIECES_PER_THREAD = 6
#: A buffer of more bytes takes far longer to use than to make, and is not kept.
_LARGEST_KEPT = 2**27
_buffers, _state = threading.local(), threading.local()


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, "odl_afire")  # type: ignore[attr-defined]


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def in_parallel(work: Callable[..., None], count: int, *args: Any, grain: int = 1) -> None:
    """Call ``work(start, stop, *args)`` on pieces of ``range(count)``, in multiples of ``grain``.

    The number of threads is ``numba.get_num_threads()``.
    """
    is_alone = getattr(_state, "is_side_by_side", False)
    threads = (
        1 if is_alone or count <= grain else min(numba.get_num_threads(), math.ceil(count / grain))
    )
    if threads <= 1:
        work(0, count, *args)
        return
    size = grain * math.ceil(count / (grain * threads * _PIECES_PER_THREAD))
    starts = iter(range(0, count, size))

    def take_pieces() -> None:
        for start in starts:
            work(start, min(start + size, count), *args)

    helpers = [_pool().submit(take_pieces) for _ in range(threads - 1)]
    try:
        take_pieces()
    finally:
        # A helper that has not started has nothing left to do.
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()


def side_by_side(work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """``work(item)`` for each item, with a thread each if there are as many items as threads.

    For small items that beats dividing each of their many short loops, which wakes a thread.
    """
    if len(items) % numba.get_num_threads():
        return [work(item) for item in items]
    results, errors = [None] * len(items), np.geterr()

    def take(start: int, stop: int) -> None:
        before, _state.is_side_by_side = getattr(_state, "is_side_by_side", False), True
        try:
            with np.errstate(**errors):
                results[start:stop] = [work(item) for item in items[start:stop]]
        finally:
            _state.is_side_by_side = before

    in_parallel(take, len(items))
    return results


_libraries = functools.cache(ThreadpoolController)


@contextlib.contextmanager
def quiet_blas() -> Iterator[None]:
    """Keep BLAS to one thread: its others spin after each inner product, on the kernels' cores."""
    with _libraries().limit(limits=1, user_api="blas"):
        yield


def release_scratch_with(owner: object) -> None:
    """Free every thread's buffers when ``owner`` is gone. Arrays that are in use stay valid."""
    weakref.finalize(owner, _release_scratch)


def _release_scratch() -> None:
    global _buffers
    _buffers = threading.local()


def scratch(name: str, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Return an uninitialised, aligned array, valid until this thread asks for ``name`` again."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = getattr(_buffers, name, None) if size <= _LARGEST_KEPT else None
    if memory is None or len(memory) < size:
        memory = np.empty(size + _CACHE_LINE, np.uint8)
        memory = memory[-memory.ctypes.data % _CACHE_LINE :]
        if size <= _LARGEST_KEPT:
            setattr(_buffers, name, memory)
    return memory[:size].view(dtype).reshape(shape)
