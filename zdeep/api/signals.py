"""Stopping a run at a signal's request, on every rank in the same round."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any

from zdeep.learn import ranks

REQUEUE = getattr(signal, "SIGUSR2", None)  # a scheduler's warning that time is up; Windows has none


class Interrupted(KeyboardInterrupt):
    """The run was saved and stopped at a signal's request."""

    def __init__(self, number: int) -> None:
        super().__init__(signal.Signals(number).name)
        self.number = number


class StopRequests:
    def __init__(self) -> None:
        self.signal, self._at_once = 0, False

    def agreed(self) -> bool:
        """Whether any rank was asked to stop. Every rank must call this."""
        self.signal = max(ranks.gather(self.signal))
        return self.signal > 0

    @contextlib.contextmanager
    def at_once(self) -> Iterator[None]:
        """While listening, a request ends the block wherever it is. For work that can be lost."""
        with contextlib.suppress(Interrupted):
            self._at_once = True
            try:
                yield
            finally:
                self._at_once = False

    def check(self) -> None:
        """Raise `Interrupted` if this rank was asked to stop. A compiler's callback may swallow the handler's own."""
        if self.signal:
            raise Interrupted(self.signal)

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        """The first Ctrl-C or SIGTERM ends the run after its round; a second acts as it would have.

        So does SIGUSR2, if a launcher is waiting for it.
        """
        numbers = [signal.SIGINT, signal.SIGTERM]
        numbers += [REQUEUE] if REQUEUE and callable(signal.getsignal(REQUEUE)) else []
        numbers = numbers if threading.current_thread() is threading.main_thread() else []
        earlier = {number: signal.getsignal(number) for number in numbers}

        def request_stop(number: int, _: Any) -> None:
            self.signal = self.signal if self.signal == REQUEUE else number  # Slurm may send both
            if ranks.count() == 1:  # torchrun repeats to its workers a signal that they got already
                signal.signal(number, earlier[signal.Signals(number)])
            if self._at_once:
                self._at_once = False
                raise Interrupted(self.signal)

        for number in numbers:
            signal.signal(number, request_stop)
        try:
            yield
        finally:
            for number, handler in earlier.items():
                signal.signal(number, handler)
