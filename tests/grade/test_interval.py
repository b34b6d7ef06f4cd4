"""From the sums of independent beams to an interval, on numbers small enough to follow by hand."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from zdeep.grade import witness
from zdeep.grade.beam import Sums
from zdeep.grade.earned import half_width
from zdeep.grade.starts import Panel, sampling_error
from zdeep.grade.witness import weighed
from zdeep.protocol.problem import Starts

T_3, T_31 = 3.182446, 2.039513  # Student's t at 97.5%


def panel(prob, learned, draws=math.inf):
    starts = Starts(torch.arange(len(prob))[:, None], torch.tensor(prob, dtype=torch.float64), draws)
    return Panel.of(starts, torch.tensor(learned, dtype=torch.float64), torch.Generator().manual_seed(0))


def sums(logs, certain=-9999.0, exact=False, finished=True):
    logs = np.array(logs, dtype=float)
    return Sums(logs, *(np.full(logs.shape, value) for value in (certain, exact, finished, 7)))


@pytest.mark.parametrize("misled", [0, -20])
def test_one_start(misled):
    found = weighed(sums([np.log([1, 1, 4, 4])]), panel([1], [math.log(2.5) + misled]))
    spread = math.log(4) / math.sqrt(3)  # of the logs, which is more than that of Z over its mean
    assert (found.log_z, found.stderr) == pytest.approx((math.log(2.5), spread / 2))
    assert found.low == pytest.approx(math.log(2.5) - T_3 * spread / 2, abs=1e-4)
    assert found.high == pytest.approx(math.log(2.5) + T_3 * spread / 2 + spread * (spread - misled / 10), abs=1e-4)
    assert found.merit == pytest.approx(found.low - spread / 2)


def test_beams_that_differ_wildly_bound_z_from_below_only():
    found = weighed(sums([[0, -30, -30, -30]]), panel([1], [0]))
    assert (found.low, found.high) == pytest.approx((-math.log(4) - math.log(40), math.inf), abs=1e-4)


def test_the_paths_of_one_beam_are_a_certain_bound():
    found = weighed(sums([[0, -30, -30, -30]], certain=-0.01), panel([1], [0]))
    assert (found.log_z, found.low) == pytest.approx((-0.01, -0.01), abs=1e-4)


def test_exact_beams_allow_for_rounding_and_unfinished_ones_have_no_upper_end():
    found = weighed(sums([[-990.0] * 4], exact=True), panel([1], [0]))
    assert (found.exact, found.low, found.high) == (
        True,
        pytest.approx(-990.002, abs=1e-6),
        pytest.approx(-989.998, abs=1e-6),
    )
    assert weighed(sums([[1.0] * 4], finished=False), panel([1], [0])).high == math.inf
    assert weighed(sums([[-math.inf] * 4]), panel([1], [0])).high == math.inf


def test_a_few_starts_add_their_errors_to_that_of_their_shares():
    few = panel([0.25, 0.75], [0, 0], draws=300)
    values, errors = torch.tensor([[4.0, 8.0], [1.2, 0.4]], dtype=torch.float64)
    assert sampling_error(few.starts, values) == pytest.approx(0.1)
    assert few.mean(values, errors) == pytest.approx((7, math.sqrt(0.3**2 + 0.3**2 + 0.1**2)))


@pytest.mark.parametrize("useful", [True, False])
def test_of_many_starts_the_network_is_a_control_only_if_that_helps(useful):
    truth = np.arange(40.0)
    many = panel([1 / 40] * 40, truth + 5 if useful else -truth)
    drawn = truth[many.rows]
    mean, stderr = (19.5, 0) if useful else (drawn.mean(), drawn.std(ddof=1) / math.sqrt(32))
    found = weighed(sums(drawn[:, None] + np.zeros(4)), many)
    assert (found.log_z, found.stderr, found.low) == pytest.approx((mean, stderr, mean - T_31 * stderr), abs=1e-3)
    assert many.prob.tolist() == [1 / 32] * 32


def test_over_many_starts_the_log_of_a_mean_is_corrected():
    found = weighed(sums([np.log([0.5, 0.5, 1.5, 1.5])] * 32), panel([1 / 40] * 40, [0] * 40))
    assert found.log_z == pytest.approx(1 / 3 / 4 / 2)


def test_over_many_starts_the_certain_paths_are_a_sample_too():
    many = panel([1 / 40] * 40, [0] * 40)
    certain = np.arange(32.0)[:, None] / 10 + np.zeros(4)
    found = weighed(sums(np.full((32, 4), -9))._replace(certain=certain), many)
    assert (found.log_z, found.low) == pytest.approx(
        (1.55, 1.55 - T_31 * certain[:, 0].std(ddof=1) / 32**0.5), abs=1e-4
    )
    assert weighed(sums([[1.0] * 4], certain=0.95), panel([1], [0])).log_z == pytest.approx(1)


@pytest.mark.parametrize(
    ("starts", "entries", "shape"), [(1, 2**22, (8, 100)), (4, 2**22, (32, 50)), (1, 100, (32, 25))]
)
def test_the_room_is_shared_among_starts_and_cut_to_fit_the_memory(monkeypatch, starts, entries, shape):
    ran = []
    monkeypatch.setattr(witness, "MAX_ENTRIES", entries)
    monkeypatch.setattr(
        witness, "run_beams", lambda _, some, width, rng: ran.extend([width] * len(some)) or sums([0] * len(some))
    )
    problem = SimpleNamespace(outcomes=lambda state: SimpleNamespace(next_state=torch.zeros(4)))
    witness.testify(
        SimpleNamespace(thinning=1, problem=problem), panel([1 / starts] * starts, [0] * starts), torch.Generator(), 800
    )
    assert ran == [shape[1]] * shape[0]


def test_an_interval_for_a_mean_of_few_is_students():
    assert half_width(2.0, 4) == pytest.approx(2 * T_3)
