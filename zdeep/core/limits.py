"""How large a problem or a file may be. Each check comes before the memory is taken."""

from zdeep.core.errors import InputError

MAX_STATES = 20_000_000
MAX_ENTRIES = 400_000_000  # of any one array: transitions, a dense table, cells of a map
MAX_FILE_BYTES = 256 * 2**20


def check_states(n: int, what: str) -> None:
    """Refuse `what`, such as "this maze", if its `n` states are too many to list."""
    if n > MAX_STATES:
        raise InputError(f"{what} has {n:,} states, and at most {MAX_STATES:,} can be listed; use a smaller problem")


def check_entries(n: int, what: str, cure: str) -> None:
    if n > MAX_ENTRIES:
        raise InputError(f"{what} would have {n:,} entries, above the limit of {MAX_ENTRIES:,}; {cure}")
