"""The equations of Rahme & Adams (2019) as pure functions on tensors. zdeep's own learner calls them.

Every Z goes in and comes out as its natural log, so -inf stands for Z = 0. Arguments broadcast, results have their
dtype and device, and gradients pass through every tensor: detach a target that is to stay fixed.

`power` is the p of the power mean (sum_i w_i Z_i^p)^(1/p), from 0 to 1. At 0 that is the geometric mean, which is the
paper's rule. At 1 it is the arithmetic mean, which is Todorov's (2009).
"""

import math

import torch
from torch import Tensor

from zdeep.core.errors import InputError

__all__ = ["backup", "belief_loss", "interpolate", "retrace", "z_learning_loss"]


def interpolate(log_z: Tensor, target: Tensor, alpha: float | Tensor, power: float = 0.0) -> Tensor:
    """One step of Z-learning: the log of ((1 - alpha) Z^p + alpha T^p)^(1/p).

    At power 0 it is Eq. 22, Z <- Z^(1 - alpha) T^alpha. At power 1 it is Z <- (1 - alpha) Z + alpha T.

    Args:
        log_z: [...], the present log Z.
        target: [...], log T, such as a `backup`.
        alpha: The step size, from 0 to 1: a number, or [...].
        power: p, from 0 to 1.

    Returns:
        [...], the new log Z. A side whose weight is 0 is ignored, even if it is infinite.

    Raises:
        InputError: If `power`, or an `alpha` that is a number, is not from 0 to 1.
    """
    if not isinstance(alpha, Tensor):
        _check_share("alpha", alpha)
    logs = torch.stack(torch.broadcast_tensors(log_z, target), dim=-1)
    dtype = torch.result_type(logs, 1.0)
    weights = [torch.as_tensor(weight, dtype=dtype, device=logs.device) for weight in (1 - alpha, alpha)]
    return _power_mean(logs.to(dtype), torch.stack(weights, dim=-1), power)


def z_learning_loss(log_z: Tensor, target: Tensor, power: float = 0.0) -> Tensor:
    """(e^(p u) - p u - 1) / p^2 with u = target - log_z, which is u^2 / 2 at power 0.

    A small gradient step on it is `interpolate`, and over several targets its minimum is their power mean.

    Args:
        log_z: [...], the prediction.
        target: [...], its target.
        power: p, from 0 to 1.

    Returns:
        [...], elementwise. Where e^(p u) nears overflow (p u above 62 in float32) the loss goes on along its tangent.
        A target of -inf gives a loss of inf, unless `log_z` is -inf too. Its gradient is 1 / p, so it can be learned
        from at any power but 0.

    Raises:
        InputError: If `power` is not from 0 to 1.
    """
    gap = (target - log_z).masked_fill(torch.maximum(log_z, target).isneginf(), 0.0)
    if _is_geometric(power, gap):
        return 0.5 * gap.square()
    limits, x = torch.finfo(torch.result_type(gap, 1.0)), power * gap
    small = x.abs() < limits.eps**0.2  # here e^x - x - 1 cancels, and four terms of its series are exact
    x_small, x_large = x.where(small, 0.0), x.masked_fill(small, 0.0)
    series = gap.where(small, 0.0).square() * (1 / 2 + x_small * (1 / 6 + x_small * (1 / 24 + x_small / 120)))
    knee = 0.7 * math.log(limits.max)
    bounded = x_large.clamp(max=knee)
    tangent = math.expm1(knee) * (x_large - knee).relu()
    return series + (bounded.expm1() - bounded + tangent) / power / power


def backup(
    log_z_next: Tensor,
    reward: Tensor,
    prob: Tensor | None = None,
    *,
    beta: float | Tensor = 1.0,
    mu: float | Tensor = 0.0,
    gamma: float | Tensor = 1.0,
    power: float = 0.0,
) -> Tensor:
    """log Z(s, a) from where the action lands: x = beta r + mu + gamma log Z(s'), or a power mean of e^x over outcomes.

    Power 0 is the variational backup (Eq. 17), and power 1 the averaged one (Eq. 12). They agree where there is one
    outcome (Eq. 4). log Z(s) is the result's `logsumexp` over the legal actions, and the policy is its `softmax`.

    Args:
        log_z_next: [...], or [..., K] with `prob`: log Z(s'). At a terminal state that is beta times the final reward.
        reward: The step's reward, of the same shape.
        prob: [..., K], the chances of each action's K outcomes, which sum to 1. An outcome whose chance is 0 is
            ignored, whatever it holds. With None each entry is one outcome, certain or sampled.
        beta: The inverse temperature: a number, or a tensor that broadcasts with `reward`. So may the next two be.
        mu: The chemical potential, which each step adds.
        gamma: The discount, above 0 and at most 1.
        power: p, from 0 to 1. It matters only with `prob`.

    Returns:
        [...].

    Raises:
        InputError: If `power` is not from 0 to 1.
    """
    _check_share("power", power)
    x = beta * reward + mu + gamma * log_z_next
    return x if prob is None else _power_mean(x, prob, power)


def retrace(delta: Tensor, carry: Tensor, power: float = 0.0) -> Tensor:
    """Multi-step corrections along episodes: Retrace (Munos et al., 2016) on the residuals of log Z.

    At power 0, D_t = delta_t + carry_t D_(t+1). In general D_t = delta_t + interpolate(0, D_(t+1), carry_t, power), so
    that e^(p D) has mean 1 wherever every e^(p delta) has. The multi-step target is the prediction plus D.

    Args:
        delta: [T, ...], time first: each step's `backup` minus its prediction.
        carry: [T, ...], from 0 to 1: how much of the next step's correction a step takes on. For log Z(s, a) that is
            gamma lambda min(1, policy / behaviour) of the next action, and 0 where the episode ends or is cut. The last
            row is not read.
        power: p, from 0 to 1.

    Returns:
        [T, ...], the corrections D.

    Raises:
        InputError: If `power` is not from 0 to 1.
    """
    geometric = _is_geometric(power, delta)
    delta, carry = torch.broadcast_tensors(delta, carry.to(delta.dtype))
    totals = list(delta)
    for t in reversed(range(len(delta) - 1)):
        if geometric:
            totals[t] = torch.addcmul(delta[t], carry[t], totals[t + 1].masked_fill(carry[t] == 0, 0.0))
        else:
            totals[t] = delta[t] + interpolate(torch.zeros_like(delta[t]), totals[t + 1], carry[t], power)
    return torch.stack(totals) if totals else delta


def belief_loss(log_z: Tensor, log_z_sa: Tensor, *, in_logs: bool = True, ceiling: float | None = None) -> Tensor:
    """The terms of the loss Delta of section 3.2: how far each belief is from Z(rho) = sum_a Z(rho, a), Eq. 16.

    Delta is their mean over the beliefs that are sure of one state, with the gradient taken through both sides. In the
    paper's product family, log Z(rho) = sum_s rho_s f(s), so `log_z` is f and `log_z_sa` is its `backup` at power 0.

    Args:
        log_z: [...], log Z(rho).
        log_z_sa: [..., A], beta R(rho, a) + mu + log Z(P_a rho), and -inf where the action is illegal.
        in_logs: Whether to compare logs, by `z_learning_loss`. If not, the term is (Z(rho) - sum_a Z(rho, a))^2, as
            the paper prints it, and beliefs far below the largest Z get no gradient.
        ceiling: Without `in_logs`, the log Z above which Z goes on along its tangent. By default that is where the
            square nears overflow, 31 in float32.

    Returns:
        [...], one term for each belief.
    """
    backed_up = _log_sum_exp(log_z_sa)
    if in_logs:
        return z_learning_loss(log_z, backed_up)
    knee = 0.35 * math.log(torch.finfo(backed_up.dtype).max) if ceiling is None else ceiling
    return (_exp_then_tangent(backed_up, knee) - _exp_then_tangent(log_z, knee)).square()


def _power_mean(logs: Tensor, weight: Tensor, power: float) -> Tensor:
    """Over the last axis, along which `weight` sums to 1."""
    absent = weight == 0
    if _is_geometric(power, logs):
        return (weight * logs.masked_fill(absent, 0.0)).sum(-1)
    logs, log_weight = logs.masked_fill(absent, -math.inf), weight.masked_fill(absent, 1.0).log()
    if power == 1:
        return _log_sum_exp(log_weight + logs)
    top = logs.detach().amax(-1, keepdim=True)
    scaled = power * (logs - top.masked_fill(top.isinf(), 0.0))
    # Dividing by a small power magnifies rounding, so a mean that is near 1 is kept as its distance from 1.
    shortfall = (weight * scaled.expm1()).sum(-1)
    log_mean = torch.where(shortfall > -0.5, shortfall.clamp(min=-0.5).log1p(), _log_sum_exp(log_weight + scaled))
    return top[..., 0] + log_mean / power


def _log_sum_exp(logs: Tensor) -> Tensor:
    """Over the last axis. torch's own has NaN gradients where every term is -inf."""
    empty = logs.isneginf().all(-1)
    return logs.masked_fill(empty[..., None], 0.0).logsumexp(-1).masked_fill(empty, -math.inf)


def _exp_then_tangent(x: Tensor, knee: float) -> Tensor:
    return x.clamp(max=knee).exp() * (1 + (x - knee).relu())


def _is_geometric(power: float, like: Tensor) -> bool:
    """Whether the power is 0, or too small for the tensor's dtype to tell from 0."""
    _check_share("power", power)
    return power < torch.finfo(torch.result_type(like, 1.0)).tiny ** 0.5


def _check_share(name: str, value: float) -> None:
    if not 0 <= value <= 1:
        raise InputError(f"{name} must be from 0 to 1, not {value!r}")
