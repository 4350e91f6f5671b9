"""Asking the C library to keep the memory that numpy frees."""

import numpy as np

#: Just under 32 MB, which is the largest block from which the GNU C library learns.
LARGE_BLOCK = 32_000_000


def keep_freed_memory() -> None:
    """Make large temporary arrays cheaper, on Linux. Elsewhere this does nothing.

    At first the C library returns each large block to the system when it is freed. The next array
    then gets fresh pages, which takes a fifth of the time of solving a large network. But once the
    library has seen a block freed, it keeps all blocks up to that size for reuse.
    """
    np.empty(LARGE_BLOCK, dtype=np.uint8)  # never written to, so it uses no real memory
