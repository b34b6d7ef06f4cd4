"""The errors that zdeep raises on purpose. Each message names the cause and, where there is one, the cure."""


class ZDeepError(Exception):
    """Base of every error that a command prints without a traceback."""


class InputError(ZDeepError, ValueError):
    """A setting, file or environment that cannot be used."""


class DivergenceError(ZDeepError):
    """Z is infinite.

    Args:
        message: The cause and the cure.
        critical_mu: The bound that mu must stay below, where known. It is kept as an attribute.
    """

    def __init__(self, message: str, critical_mu: float | None = None) -> None:
        super().__init__(message)
        self.critical_mu = critical_mu


class ZDeepWarning(UserWarning):
    """A result stands, but should not be trusted blindly."""
