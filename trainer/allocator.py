"""By default glibc returns large buffers to the kernel, and the next use faults them in again."""

import ctypes
import platform
from functools import cache

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_ARENA_MAX = -1, -3, -8  # of glibc's malloc.h


@cache
def keep_freed_memory(total_bytes: int, block_bytes: int, arenas: int | None = None) -> None:
    """Keep up to `total_bytes` that were freed in blocks under `block_bytes`."""
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(M_TRIM_THRESHOLD, total_bytes)
        libc.mallopt(M_MMAP_THRESHOLD, block_bytes)
        if arenas is not None:
            libc.mallopt(M_ARENA_MAX, arenas)
