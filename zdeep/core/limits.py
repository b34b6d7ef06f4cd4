"""How large a problem or a file may be. Each `check_` comes before the memory is taken."""

import contextlib
import re
from collections.abc import Iterator

from zdeep.core.errors import InputError

MAX_STATES = 20_000_000
MAX_ENTRIES = 400_000_000  # of any one array: transitions, a dense table, cells of a map
MAX_FILE_BYTES = 256 * 2**20
MOST_TRIED = 8  # actions whose landing states are evaluated, by the backups that do not evaluate all
# torch reports a failed allocation as a RuntimeError, in words that depend on the system and the device.
ALLOCATOR = re.compile("DefaultCPUAllocator|bad_alloc|out of memory|size calculation overflowed")


def check_states(n: int, what: str) -> None:
    """Refuse `what`, such as "this maze", if its `n` states are too many to list."""
    if n > MAX_STATES:
        raise InputError(f"{what} has {n:,} states, and at most {MAX_STATES:,} can be listed; use a smaller problem")


def check_entries(n: int, what: str, cure: str) -> None:
    if n > MAX_ENTRIES:
        raise InputError(f"{what} would have {n:,} entries, above the limit of {MAX_ENTRIES:,}; {cure}")


@contextlib.contextmanager
def out_of_memory_named() -> Iterator[None]:
    """Turn an allocator's failure, which no check foresaw, into an `InputError`."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not ALLOCATOR.search(str(error)):
            raise
        raise InputError("out of memory; use a smaller problem, network, batch or number of samples") from error
