"""The lock on a run's folder. It never outlives its holder for long, on a local disk or on NFS."""

import contextlib
import errno
from pathlib import Path

import filelock

from zdeep.core.errors import ZDeepError

NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)  # how a file system says that it has no `flock`
LEASE_SECONDS = 60.0  # for which a lease must go unrenewed before another process may take it
LEASES_WAITED = 1.5


class FolderLock:
    """The system's lock, which ends with the process. Where there is none, a file that its holder keeps renewing."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._lock: filelock.BaseFileLock = filelock.FileLock(folder / ".lock", fallback_to_soft=False)

    def acquire(self, seconds: float = 0.0) -> None:
        """Raises `filelock.Timeout` if a living process still holds it after so many seconds."""
        try:
            self._lock.acquire(timeout=seconds)
        except OSError as error:
            if error.errno not in NO_LOCKS:
                raise
            self._lock = filelock.SoftFileLease(self.folder / ".lease", lease_duration=LEASE_SECONDS)
            self._lock.acquire(timeout=seconds + LEASES_WAITED * LEASE_SECONDS)

    def release(self) -> None:
        self._lock.release()

    def check(self) -> None:
        """A process that was suspended for longer than its lease must not overwrite what its successor has saved."""
        lost = self._lock.compromise if isinstance(self._lock, filelock.SoftFileLease) else None
        if lost and lost.reason != "refresh-failed":
            raise ZDeepError(f"another process has taken over {self.folder}, so this one stops")


def wait_until_free(folder: Path, seconds: float) -> None:
    """For a job that follows one which is still saving, or whose node has died and still holds the lock on NFS."""
    lock = FolderLock(folder)
    with contextlib.suppress(OSError):  # opening the folder says what is wrong
        lock.acquire(seconds)
        lock.release()
