import numpy as np
import pytest
import torch
from scipy import stats

from zdeep.learn.strata import Stratified

STATES, DRAWS = 3000, 16
N = STATES * DRAWS
WEIGHTS = torch.tensor([0.0, 2.0, 0.0, 5.0, 3.0, 0.0])
CHOICE = stats.rv_discrete(values=([1, 3, 4], [0.2, 0.5, 0.3]))
CALLS = {
    "rand": (lambda g: torch.rand(N, generator=g), stats.uniform()),
    "randn": (lambda g: torch.randn((N, 3), generator=g, dtype=torch.float64)[:, 1], stats.norm()),
    "normal_": (lambda g: torch.empty(N).normal_(3, std=2, generator=g), stats.norm(3, 2)),
    "exponential_": (lambda g: torch.empty(N, 2).exponential_(4, generator=g)[:, 0], stats.expon(scale=0.25)),
    "randint": (lambda g: torch.randint(7, (N,), generator=g), stats.randint(0, 7)),
    "randint from": (lambda g: torch.randint(-2, 5, (N, 2), generator=g)[:, 0], stats.randint(-2, 5)),
    "randint by name": (lambda g: torch.randint(low=3, high=6, size=(N,), generator=g), stats.randint(3, 6)),
    "bernoulli": (lambda g: torch.bernoulli(torch.full((N,), 0.3), generator=g), stats.bernoulli(0.3)),
    "multinomial": (lambda g: torch.multinomial(WEIGHTS, N, True, generator=g), CHOICE),
    "multinomial by row": (lambda g: WEIGHTS.expand(N, -1).multinomial(1, generator=g)[:, 0], CHOICE),
    "poisson": (lambda g: torch.poisson(torch.tensor([0.0, 5.0]).expand(N, 2), g)[:, 1], stats.poisson(5)),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_row_has_the_right_law_and_a_mean_has_less_noise(name):
    call, law = CALLS[name]
    generator = torch.Generator().manual_seed(0)
    with Stratified(N, DRAWS, seed=1):
        first, second = call(generator), call(generator)
    assert first.dtype == call(generator).dtype
    first, second = (x.view(STATES, DRAWS).double().numpy() for x in (first, second))
    for place in law.ppf([0.05, 0.3, 0.6, 0.95]):
        assert np.mean(first[:, 3] <= place) == pytest.approx(law.cdf(place), abs=0.03)
        assert np.mean(first <= place) == pytest.approx(law.cdf(place), abs=0.003)
    assert abs(np.corrcoef(first[:, 3], second[:, 3])[0, 1]) < 0.06
    assert first.mean(1).var() < 0.25 * law.var() / DRAWS


@pytest.mark.parametrize(
    "call",
    [
        lambda g: torch.rand(5, generator=g),
        lambda g: torch.rand((), generator=g),
        lambda g: torch.multinomial(torch.ones(8), 8, generator=g),
        lambda g: torch.multinomial(torch.ones(8, 5), 3, generator=g),
        lambda g: torch.poisson(torch.arange(8.0), g),
        lambda g: torch.poisson(torch.full((8,), 1e9), g),
        lambda g: torch.randint(2**60, (8,), generator=g),
        lambda g: torch.randint(np.int64(2), 9, (8,), generator=g),
        lambda g: torch.bernoulli(torch.ones(8), 0.5, generator=g),
    ],
)
def test_other_calls_are_left_alone(call):
    with Stratified(8, 4, seed=1):
        within = call(torch.Generator().manual_seed(0))
    assert torch.equal(within, call(torch.Generator().manual_seed(0)))
