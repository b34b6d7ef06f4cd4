"""Latin hypercube sampling (McKay et al., 1979) of a simulator that knows nothing of it.

When `step` asks torch for a random number for each row of its batch, the K draws of one state get numbers that are
spread evenly, in a random order and with a random shift. Any one row still gets independent numbers of the right law,
so means stay unbiased. But their noise falls nearer to 1 / K than to its root.
Shapes: N rows, which are B states of K draws each.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

LEAST = 2.0**-25  # in place of a uniform 0, whose normal quantile is infinite
MOST_INTEGERS = 2**20
TABLE_A_DRAW = 32  # entries of a Poisson table that are worth their cost


class Stratified(TorchFunctionMode):
    """Within it, the calls in `LAWS` are stratified if their result has N rows. All others are left as they are."""

    def __init__(self, rows: int, draws: int, seed: int) -> None:
        super().__init__()
        self.rows, self.draws, self.generator = rows, draws, torch.Generator().manual_seed(seed)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        if func not in LAWS or self.draws == 1 or result.shape[:1] != (self.rows,) or result.element_size() < 4:
            return result
        if "out" in kwargs or result.requires_grad:
            return result
        spread = LAWS[func](self._uniform(result), *args, **kwargs)
        return result if spread is None else result.copy_(spread.reshape(result.shape))

    def _uniform(self, like: Tensor) -> Tensor:
        """[B, K, columns], from 0 up to 1."""
        columns, dtype = math.prod(like.shape[1:]), like.dtype if like.is_floating_point() else torch.float64
        order = torch.rand(self.draws, columns, generator=self.generator, device="cpu").argsort(0).to(dtype)
        shift = torch.rand(self.rows // self.draws, 1, columns, generator=self.generator, dtype=dtype, device="cpu")
        return (shift + order / self.draws).frac_().to(like.device)


def _standard_normal(uniform: Tensor, *_: Any, **__: Any) -> Tensor:
    return torch.special.ndtri(uniform.clamp(min=LEAST))


def _normal(uniform: Tensor, _: Tensor, mean: float = 0.0, std: float = 1.0, **__: Any) -> Tensor:
    return mean + std * _standard_normal(uniform)


def _exponential(uniform: Tensor, _: Tensor, lambd: float = 1.0, **__: Any) -> Tensor:
    return -uniform.clamp(min=LEAST).log() / lambd


def _randint(uniform: Tensor, *args: Any, **keys: Any) -> Tensor | None:
    ends = [end for end in (keys.get("low"), *args, keys.get("high")) if isinstance(end, int)]
    if len(ends) != len(args) - ("size" not in keys) + len(keys.keys() & {"low", "high"}):
        return None
    low, high = (0, *ends)[-2:]
    return low + (uniform.double() * (high - low)).long() if high - low <= MOST_INTEGERS else None


def _bernoulli(uniform: Tensor, *args: Any, **keys: Any) -> Tensor | None:
    return uniform < args[0].reshape(uniform.shape) if len(args) == 1 and "p" not in keys else None


def _multinomial(
    uniform: Tensor, input: Tensor, num_samples: int, replacement: bool = False, **_: Any
) -> Tensor | None:
    if num_samples > 1 and not replacement:
        return None
    total = input.double().cumsum(-1)
    places = uniform.view(*total.shape[:-1], num_samples) * total[..., -1:]
    return torch.searchsorted(total, places, right=True).clamp(max=total.shape[-1] - 1)


def _poisson(uniform: Tensor, input: Tensor, *_: Any, **__: Any) -> Tensor | None:
    """By a table for each state and column, if all its draws have one rate."""
    rates, most = input.reshape(uniform.shape), float(input.max())
    size = most + 8 * math.sqrt(most) + 12
    if not size <= TABLE_A_DRAW * uniform.shape[1] or (rates != rates[:, :1]).any():
        return None
    count = torch.arange(math.ceil(size), dtype=torch.float64, device=input.device)
    rate = rates[:, 0, :, None].double()
    below = (torch.xlogy(count, rate) - rate - (count + 1).lgamma()).exp().cumsum(-1)
    return torch.searchsorted(below, uniform.transpose(1, 2).double().contiguous(), right=True).transpose(1, 2)


LAWS: dict[Callable[..., Tensor], Callable[..., Tensor | None]] = {  # from uniform numbers and the call's arguments
    torch.rand: lambda uniform, *_, **__: uniform,
    torch.randn: _standard_normal,
    torch.Tensor.normal_: _normal,
    torch.Tensor.exponential_: _exponential,
    torch.randint: _randint,
    torch.bernoulli: _bernoulli,
    torch.multinomial: _multinomial,
    torch.Tensor.multinomial: _multinomial,
    torch.poisson: _poisson,
}
