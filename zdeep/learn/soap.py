"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each weight matrix's gradient covariances.

Networks here are small, so a step costs what its tensor calls cost. This one keeps all of Adam's moments in one flat
buffer, and does not derive from `torch.optim.Optimizer`, whose first step spends seconds importing the compiler.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from zdeep.learn.settings import OptimSettings

MAX_ROTATED = 1024  # a longer side is left to plain Adam
COVARIANCE_EVERY = 2


class Soap:
    """With `precondition_every=0` nothing is rotated, which is Adam."""

    def __init__(self, parameters: Iterable[Tensor], settings: OptimSettings, longest: int = MAX_ROTATED) -> None:
        self.parameters = [p for p in parameters if p.requires_grad and p.numel()]
        self.settings, self.steps = settings, 0
        for p in self.parameters:
            p.data = p.data.contiguous()
        first = self.parameters[0]
        self.moments = first.new_zeros(2, sum(p.numel() for p in self.parameters))
        self._work = torch.zeros_like(self.moments[0])
        self._weights = [p.detach().view(len(p) if p.dim() else 1, -1) for p in self.parameters]
        self._slots, self._means, self._squares = (self._views(flat) for flat in (self._work, *self.moments))
        sides = [
            [n if settings.precondition_every and p.dim() > 1 and 1 < n <= longest else 0 for n in weight.shape]
            for p, weight in zip(self.parameters, self._weights, strict=True)
        ]
        self.covariances = [[first.new_zeros(n, n) for n in pair] for pair in sides]
        self.bases = [[torch.eye(n, device=first.device) for n in pair] for pair in sides]

    @torch.no_grad()
    def step(self, lr: float) -> None:
        (beta1, beta2), every = self.settings.betas, self.settings.precondition_every
        gradients = [
            torch.zeros_like(weight) if p.grad is None else p.grad.to_dense().reshape(weight.shape)
            for p, weight in zip(self.parameters, self._weights, strict=True)
        ]
        if every and self.steps % COVARIANCE_EVERY == 0:
            for gradient, pair in zip(gradients, self.covariances, strict=True):
                for covariance, g in zip(pair, (gradient, gradient.T), strict=True):
                    if covariance.numel():
                        covariance.addmm_(g, g.T, beta=beta2**COVARIANCE_EVERY)
        if every and (self.steps % every == 0 or self.steps in (2, 4, 8)):
            self._refresh_bases()
        for gradient, slot, (left, right) in zip(gradients, self._slots, self.bases, strict=True):
            slot.copy_(_rotate(gradient, left.T, right))
        self.steps += 1
        mean, square = self.moments
        mean.lerp_(self._work, 1 - beta1)
        square.mul_(beta2).addcmul_(self._work, self._work, value=1 - beta2)
        torch.div(mean, square.sqrt().add_(1e-10), out=self._work)
        rate = lr * (1 - beta2**self.steps) ** 0.5 / (1 - beta1**self.steps)
        for weight, slot, (left, right) in zip(self._weights, self._slots, self.bases, strict=True):
            weight.sub_(_rotate(slot, left, right.T), alpha=rate)
        for p in self.parameters:
            p.grad = None

    def _refresh_bases(self) -> None:
        """One step of orthogonal iteration, carrying the moments over to the new basis."""
        for covariances, bases, mean, square in zip(
            self.covariances, self.bases, self._means, self._squares, strict=True
        ):
            for side, (covariance, basis) in enumerate(zip(covariances, bases, strict=True)):
                if not basis.numel():
                    continue
                image = covariance @ basis
                image = image / image.abs().max().clamp(min=1e-30) + 1e-7 * basis
                order = (basis * image).sum(0).argsort(descending=True)
                new = torch.linalg.qr(image[:, order]).Q
                change = basis.T @ new
                mean.copy_(mean @ change if side else change.T @ mean)
                square.copy_(square @ change**2 if side else change.T**2 @ square)
                basis.copy_(new)

    def _views(self, flat: Tensor) -> list[Tensor]:
        parts = flat.split([weight.numel() for weight in self._weights])
        return [part.view_as(weight) for part, weight in zip(parts, self._weights, strict=True)]

    def state_dict(self) -> dict[str, Any]:
        return {"steps": self.steps, "moments": self.moments, "covariances": self.covariances, "bases": self.bases}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.steps = saved["steps"]
        self.moments.copy_(saved["moments"])
        for name in ("covariances", "bases"):
            for pair, saved_pair in zip(getattr(self, name), saved[name], strict=True):
                for matrix, saved_matrix in zip(pair, saved_pair, strict=True):
                    matrix.copy_(saved_matrix)


def _rotate(matrix: Tensor, left: Tensor, right: Tensor) -> Tensor:
    if left.numel():
        matrix = left @ matrix
    return matrix @ right if right.numel() else matrix
