import inspect
import pickle

import pytest

import zdeep
from zdeep.protocol.problem import Problem, members
from zdeep.protocol.wrappers import Horizon, Wrapper


@pytest.mark.parametrize("name", sorted(members(Problem) - {"closed_form", "tabular"}))
def test_a_wrapper_forwards_every_member(name):
    inner = type("Marked", (), {name: (mark := object())})()
    assert getattr(Wrapper(inner), name) is mark


def test_a_horizon_hands_on_no_state_that_holds_the_time():
    methods = {name: method for name in members(Problem) if inspect.isfunction(method := getattr(Problem, name, None))}
    taking_states = {name for name, method in methods.items() if "state" in inspect.signature(method).parameters}
    assert "legal" in taking_states
    assert taking_states <= set(vars(Horizon))


def test_training_leaves_a_table_as_it_was(fit):
    """Action 0 leads to a loop with no way out, which only one of the two agents may take."""
    mdp = zdeep.TabularMDP.from_transitions([0, 0, 1], [0, 1, 0], [1, 2, 1], 1.0, -1.0, [2])
    timed = fit(mdp, horizon=2, steps=1)
    endless = fit(timed.env, steps=1)
    assert endless.policy(0)[0] == 0
    assert timed.policy(0)[0] > 0


def test_an_agent_can_be_pickled(fit):
    agent = fit("tree", steps=1, prior="uniform", horizon=3)
    assert pickle.loads(pickle.dumps(agent)).log_z(0) == agent.log_z(0)
