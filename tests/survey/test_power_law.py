import numpy as np
import pytest

from zdeep.survey.power_law import fit_power_law

SIZES = np.array([1e2, 1e3, 1e4, 1e6, 1e9])
NOISES = {
    "even": lambda rng, x: rng.normal(0, 0.3, len(x)),
    "growing": lambda rng, x: rng.normal(0, 0.03 * np.log(x)),
    "skewed": lambda rng, x: np.log(np.abs(rng.normal(size=len(x)))),  # as of an error that is centred on 0
}


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize(("places", "seeds"), [(5, 3), (4, 2)])
@pytest.mark.e2e
def test_the_interval_holds_a_known_exponent_about_95_times_in_100(noise, places, seeds):
    rng, x = np.random.default_rng(1), np.repeat(SIZES[:places], seeds)
    laws = [fit_power_law(x, 3 * x**-0.4 * np.exp(NOISES[noise](rng, x))) for _ in range(400)]
    least = 0.87 if noise == "growing" else 0.92  # there the three noisiest runs all but decide the slope
    assert least <= np.mean([law.low <= -0.4 <= law.high for law in laws]) <= 0.98
    assert np.mean([law.exponent for law in laws]) == pytest.approx(-0.4, abs=0.02)
    assert np.mean([law.misfit is not None for law in laws]) < 0.05


def test_an_exact_law_is_found():
    law = fit_power_law(SIZES, 7 * SIZES**0.25)
    assert (law.factor, law.low, law.high, law.misfit) == (pytest.approx(7), *[pytest.approx(0.25)] * 2, None)


@pytest.mark.parametrize(
    "shape", [lambda x: 0.01 + 30 / x, lambda x: np.where(x == 1e4, 20.0, 1.0)], ids=["floor", "bump"]
)
def test_what_is_no_power_law_is_said_not_to_fit(shape):
    x = np.repeat(SIZES, 3)
    assert fit_power_law(x, shape(x) * np.exp(np.random.default_rng(0).normal(0, 0.2, len(x)))).misfit > 2


def test_two_sizes_give_no_law():
    assert fit_power_law(np.repeat([1.0, 2.0], 5), np.arange(1.0, 11)) is None
