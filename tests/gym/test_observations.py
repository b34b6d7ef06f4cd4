import numpy as np
import pytest
import torch
from gymnasium import spaces

import zdeep
from zdeep.gym.observations import read_leaves
from zdeep.nets.inputs import GridEncoder
from zdeep.protocol.spaces import Leaf


@pytest.mark.parametrize(("origin", "unit"), [(3e12, 1.0), (0.0, 1e-10)])
@pytest.mark.e2e
def test_float64_keeps_its_digits(learn, Quiz, tmp_path, origin, unit):
    space = spaces.Box(-np.inf, np.inf, (1,), np.float64)
    env = Quiz(
        space,
        spaces.Discrete(2),
        lambda rng: origin + unit * rng.uniform(0, 10, 1),
        lambda obs, action: action == (obs[0] > origin + 5 * unit),
    )
    learn(env, run_dir=tmp_path)
    agent, obs = zdeep.load(tmp_path, env=env), origin + unit * np.array([[4.0], [6.0]])
    assert agent.predict(obs)[0].tolist() == [0, 1]
    assert all(path.total_reward == env.pay(path.observations[0], path.actions[0]) for path in agent.sample(20))
    if origin:
        agent.export(tmp_path / "agent.pt2")
        assert torch.export.load(tmp_path / "agent.pt2").module()(torch.tensor(obs))[1].argmax(1).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("space", "column", "kind"),
    [
        (spaces.Box(-np.inf, np.inf, (12, 9)), 1e4, "box"),
        (spaces.Box(-np.inf, np.inf, (200, 30)), 1.0, "box"),
        (spaces.Box(0, 1, (200, 30)), 1e-4, "box"),
        (spaces.Box(-np.inf, np.inf, (40, 20, 6)), 1e4, "box"),
        (spaces.Box(0, 1, (48, 48)), 1.0, "image"),
        (spaces.Box(-np.inf, np.inf, (4, 48, 48)), 1.0, "image"),
        (spaces.Box(0, 255, (16, 16, 3), np.uint8), 200, "image"),
        (spaces.Box(0, 255, (7, 7, 3), np.uint8), 9, "grid"),
        (spaces.Box(0, 1, (10, 10, 4), bool), 1, "grid"),
    ],
)
def test_tables_grids_and_pictures_are_told_apart(space, column, kind):
    seen = np.random.default_rng(0).random((50, *space.shape))
    seen[..., 0] *= column
    assert read_leaves(space, seen.astype(space.dtype).reshape(50, -1))[0].kind == kind


@pytest.mark.parametrize("channels_first", [False, True])
def test_the_view_around_a_marker_moves_with_it(channels_first):
    boards = torch.zeros(2, 9, 9, 2)
    boards[0, 1, 1, 0] = boards[0, 1, 3, 1] = boards[1, 8, 5, 0] = boards[1, 8, 7, 1] = 1
    boards = boards.permute(0, 3, 1, 2) if channels_first else boards
    views = GridEncoder(Leaf((), "grid", boards.shape[1:], symbols=2, markers=(0,)))(boards.flatten(1))[:, 162:]
    assert views.view(2, 7, 7, 2).nonzero().tolist() == [[0, 3, 3, 0], [0, 3, 5, 1], [1, 3, 3, 0], [1, 3, 5, 1]]


def test_a_grid_is_learned_saved_and_exported(learn, Quiz, tmp_path):
    def board(rng):
        cells = np.zeros((6, 6), np.int64)
        cells[rng.integers(6), 2] = rng.choice([3, 4, 11])
        return cells

    env = Quiz(spaces.Box(0, 11, (6, 6), np.int64), spaces.Discrete(2), board, lambda obs, a: a == (obs.max() == 4))
    learn(env, run_dir=tmp_path)
    agent, obs = zdeep.load(tmp_path), np.stack([board(np.random.default_rng(seed)) for seed in range(20)])
    assert (agent.predict(obs)[0] == (obs.max((1, 2)) == 4)).all()
    agent.export(tmp_path / "agent.pt2")
    exported = torch.export.load(tmp_path / "agent.pt2").module()(torch.tensor(obs).float())[0]
    assert exported.detach() == pytest.approx(agent.log_z(obs), abs=1e-4)
