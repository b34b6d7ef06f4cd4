import math

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from numpy.testing import assert_allclose
from scipy import sparse

from zdeep.core.errors import InputError
from zdeep.core.limits import MAX_STATES, check_states
from zdeep.core.mdp import TabularMDP
from zdeep.core.segments import segment_argmax, segment_softmax
from zdeep.exact import optimal, solve

GOOD = {"state": [1, 0, 0], "action": [0, 1, 1], "next_state": [2, 1, 2], "prob": [1, 0.5, 0.5], "reward": [3, 1, 2]}
FOREST_P = np.array([[[0.1, 0.9, 0], [0.1, 0, 0.9], [0.1, 0, 0.9]], [[1, 0, 0]] * 3])
FOREST_R = np.array([[0, 0], [0, 1], [4, 2]])


def test_transitions_are_sorted_and_the_first_state_listed_is_the_start():
    mdp = TabularMDP.from_transitions(**GOOD, terminal={2: 1.5})
    assert (mdp.state_ptr.tolist(), mdp.action.tolist(), mdp.choice_ptr.tolist()) == ([0, 1, 2, 2], [1, 0], [0, 2, 3])
    assert (mdp.reward.tolist(), mdp.start.tolist(), mdp.final_reward.tolist()) == ([1, 2, 3], [0, 1, 0], [0, 0, 1.5])


@pytest.mark.parametrize("terminal", [[1], {1}, {1: 0.0}, np.array([False, True, False])], ids=str)
def test_terminal_states_lose_their_rows(terminal):
    mdp = TabularMDP.from_transitions(**GOOD, terminal=terminal)
    assert (mdp.terminal.tolist(), mdp.state_ptr.tolist()) == ([False, True, False], [0, 1, 1, 1])


def test_float32_probabilities_are_made_exact():
    assert TabularMDP.from_transitions(0, 0, [1, 2, 3], np.float32(1 / 3), 0).prob.sum() == pytest.approx(1, abs=1e-15)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"prob": [1, 0.5, 0.4]}, "state 0, action 1: the probabilities sum to 0.9"),
        ({"prob": [0, 0.5, 0.5]}, "state 1, action 0: the probabilities sum to 0"),
        ({"prob": [1, 1.5, -0.5]}, "from 0 to 1"),
        ({"prob": [1, np.nan, 0.5]}, "not nan"),
        ({"reward": [np.nan, 0, 0]}, "state 1, action 0: a reward must be finite"),
        ({"reward": [1, 2]}, "equally long"),
        ({"state": [1, 0, -1]}, "whole numbers"),
        ({"action": [0, 0.5, 1]}, "whole numbers"),
        ({"state": ["a", "b", "c"]}, "real numbers"),
        ({"next_state": [2, 1, 10**12]}, "limit"),
        ({"terminal": {2: np.inf}}, "finite"),
        ({"start": 3}, "start must be a state from 0 to 2"),
        ({"start": [0.5, 0.2, 0]}, "summing to 1"),
        ({"log_prior": [0.0, 0.0]}, "log_prior must have shape"),
        ({"log_prior": [np.nan, 0, 0]}, "finite or -inf"),
        ({"state_labels": ["a"]}, "3 states"),
        ({key: [] for key in GOOD}, "no transitions"),
    ],
)
def test_bad_transitions_are_refused(change, cause):
    with pytest.raises(InputError, match=cause):
        TabularMDP.from_transitions(**GOOD | change)


@pytest.mark.parametrize("P", [FOREST_P, FOREST_P.tolist(), [sparse.csr_matrix(p) for p in FOREST_P]], ids=type)
@pytest.mark.parametrize("per_transition", [None, np.asarray, sparse.csr_array])
def test_the_toolbox_forest(P, per_transition):
    R = [per_transition(np.outer(r, np.ones(3))) for r in FOREST_R.T] if per_transition else FOREST_R
    assert_allclose(optimal(TabularMDP.from_arrays(P, R), gamma=0.9).value, [26.244, 29.484, 33.484])


def test_absorbing_states_that_pay_nothing_are_terminal_unless_told_otherwise():
    P = [[[0, 0.5, 0.5], [0, 1, 0], [0, 0, 1]]]
    assert TabularMDP.from_arrays(P, [1, 0, 2]).terminal.tolist() == [False, True, False]
    assert not TabularMDP.from_arrays(P, [1, 0, 2], terminal=[]).terminal.any()


def test_zero_rows_and_minus_infinity_make_actions_illegal():
    mdp = TabularMDP.from_arrays([[[0, 1], [0, 1]], [[0, 0], [0, 1]], [[0, 1], [0, 1]]], [[1, 5, -np.inf], [0, 0, 0]])
    assert solve(mdp).log_z_sa[0].tolist() == [1, -np.inf, -np.inf]


def test_sparse_input_stays_sparse():
    n = 200_000  # dense, this would take 320 GB
    forward = sparse.eye_array(n, k=1, format="csr")
    assert optimal(TabularMDP.from_arrays([forward], [-forward], [n - 1])).value[0] == 1 - n


@pytest.mark.parametrize(
    ("P", "R", "cause"),
    [
        (FOREST_P.transpose(1, 0, 2), FOREST_R, "square"),
        (FOREST_P, FOREST_R.T, r"R must have shape \(3, 2\)"),
        (FOREST_P * 0.9, FOREST_R, "sum to 0.9"),
        (FOREST_P * np.nan, FOREST_R, "nan"),
        ([np.eye(2), np.eye(3)], FOREST_R, "one shape"),
        ([], [], "one matrix for each action"),
    ],
)
def test_bad_arrays_are_refused(P, R, cause):
    with pytest.raises(InputError, match=cause):
        TabularMDP.from_arrays(P, R)


def test_sizes_are_refused_before_memory_is_taken():
    check_states(MAX_STATES, "this maze")
    with pytest.raises(InputError, match="this maze has 20,000,001 states"):
        check_states(MAX_STATES + 1, "this maze")
    with pytest.raises(InputError, match="choice_"):
        _ = solve(TabularMDP.from_transitions(0, 10**7, 1000, 1, 0, [1000])).policy


def test_an_empty_segment_does_not_borrow_its_neighbours_value():
    values, ptr = np.array([0.0, 0.0, -np.inf, 5.0]), np.array([0, 0, 2, 2, 3, 4, 4])
    log_z, share = segment_softmax(values, ptr)
    assert log_z.tolist() == [-np.inf, math.log(2), -np.inf, -np.inf, 5, -np.inf]
    assert (share.tolist(), segment_argmax(values, ptr).tolist()) == ([0.5, 0.5, 0, 1], [-1, 0, -1, 2, 3, -1])


def outcomes(mdp, s, a):
    c = mdp.state_ptr[s] + a
    span = slice(*mdp.choice_ptr[c : c + 2])
    return sorted(zip(mdp.next_state[span].tolist(), mdp.reward[span].tolist(), strict=True))


def test_ending_belongs_to_a_transition_and_goes_to_the_sink():
    mdp = TabularMDP.from_gymnasium(gymnasium.make("CliffWalking-v1"))
    assert np.flatnonzero(mdp.terminal).tolist() == [48] and np.flatnonzero(mdp.start).tolist() == [36]
    assert outcomes(mdp, 35, 2) == [(48, -1)]
    assert outcomes(mdp, 47, 0) == [(35, -1)]  # the goal's own row is live


def test_one_landing_state_keeps_its_different_rewards():
    mdp = TabularMDP.from_gymnasium(gymnasium.make("CliffWalkingSlippery-v1"))
    assert outcomes(mdp, 36, 1) == [(24, -1), (36, -100), (36, -1)]


def test_entries_with_probability_zero_are_dropped():
    mdp = TabularMDP.from_gymnasium(gymnasium.make("FrozenLake-v1", success_rate=1.0))
    assert mdp.deterministic and optimal(mdp).value[0] == 1


def test_the_action_mask_changes_z():
    env = wrappers.RecordEpisodeStatistics(gymnasium.make("Taxi-v4"))
    masked, free = (solve(TabularMDP.from_gymnasium(env, mask), 1.0, -2.0) for mask in (True, False))
    assert np.isfinite(masked.log_z_sa[1]).tolist() == env.unwrapped.action_mask(1).astype(bool).tolist()
    assert masked.log_z[1] < free.log_z[1] - 0.1
    with pytest.raises(InputError, match="no action_mask"):
        TabularMDP.from_gymnasium(gymnasium.make("FrozenLake-v1"), action_mask=True)


class Shifted(gymnasium.Env):
    def __init__(self):
        self.observation_space, self.action_space = spaces.Discrete(2, start=5), spaces.Discrete(1, start=-1)
        self.P = {5: {-1: [(1.0, 6, 1.0, False)]}, 6: {-1: [(1.0, 5, 2.0, True)]}}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 5 + int(self.np_random.random() < 0.25), {}


def test_shifted_spaces_and_starts_found_by_resetting():
    env = Shifted()
    mdp = TabularMDP.from_gymnasium(env)
    assert optimal(mdp).value.tolist() == [3, 2, 0]
    assert_allclose(mdp.start, [0.75, 0.25, 0], atol=0.05)
    del env.P[6]
    with pytest.raises(InputError, match=r"P\[6\]\[-1\]"):
        TabularMDP.from_gymnasium(env)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: gymnasium.make("Blackjack-v1"), "no transition table"),
        (lambda: gymnasium.make("Taxi-v4", fickle_passenger=True), "fickle"),
        (lambda: wrappers.TransformReward(gymnasium.make("FrozenLake-v1"), abs), "TransformReward"),
        (lambda: wrappers.FlattenObservation(gymnasium.make("FrozenLake-v1")), "FlattenObservation"),
        (lambda: wrappers.StickyAction(gymnasium.make("FrozenLake-v1"), 0.5), "StickyAction"),
        (lambda: "Taxi-v4", "gymnasium.make"),
    ],
)
def test_tables_that_are_not_the_model_are_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        TabularMDP.from_gymnasium(make())
