"""Per-sample losses between a predicted log Z and its target."""

from collections.abc import Callable

from torch import Tensor
from torch.nn import functional

Loss = Callable[[Tensor, Tensor], Tensor]
HUBER_NATS = 3.0
STEEPEST = 10.0  # nats; beyond this an exponential goes on as a straight line, so that float32 holds its square


def geometric_loss(log_z: Tensor, target: Tensor) -> Tensor:
    """Its gradient step is geometric interpolation (Rahme & Adams, Eq. 22); its minimum is the mean of the logs."""
    return 0.5 * (target - log_z).square()


def arithmetic_loss(log_z: Tensor, target: Tensor) -> Tensor:
    """e^u - u - 1. Its minimum is the log of the mean Z, as for Todorov's Z-learning (Eq. 17)."""
    u = target - log_z
    return _exp(u) - u - 1


def tempered_loss(log_z: Tensor, target: Tensor, unit: float, steepest: float) -> Tensor:
    """The arithmetic loss in units of so many nats. As they grow, it tends to the geometric one."""
    u = (target - log_z) / unit
    return unit**2 * (_exp(u, steepest) - u - 1)


def huber_loss(log_z: Tensor, target: Tensor, tilt: float = 0.0) -> Tensor:
    """Geometric up to 3 nats. With a `tilt`, its minimum lies about that share of the way to the arithmetic mean."""
    weight = (tilt / 2 * (target - log_z.detach()).clamp(-HUBER_NATS, HUBER_NATS)).exp()
    return weight * functional.huber_loss(log_z, target, reduction="none", delta=HUBER_NATS)


def z_loss(log_z: Tensor, target: Tensor) -> Tensor:
    """The paper's Delta (section 3.2), on Z itself. States far below the largest Z get no gradient."""
    return (_exp(target) - _exp(log_z)).square()


def _exp(u: Tensor, steepest: float = STEEPEST) -> Tensor:
    bounded = u.clamp(max=steepest)
    return bounded.exp() * (1 + u - bounded)
