import json

import numpy as np
import pytest
from matplotlib.image import imread

from zdeep.classic import path_programming
from zdeep.core.errors import InputError
from zdeep.envs.maze import Maze
from zdeep.exact import optimal
from zdeep.papers import ground, measures_figure, path, problems, rahme, todorov
from zdeep.papers.__main__ import main
from zdeep.protocol.listing import list_states


@pytest.mark.e2e
def test_the_command_draws_a_paper_into_a_new_run_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    main(["paper=ground_state"])
    (folder,) = (tmp_path / "runs").iterdir()
    numbers = json.loads((folder / "numbers.json").read_text())
    assert all(imread(folder / f"{name}.png").std() > 0.05 for name in numbers)
    distance = np.abs(np.arange(17) - 8)
    assert numbers["ground_state_fig1_2"]["value"] == pytest.approx(-(2 * distance + 1) * (distance + 1) * distance / 6)
    assert numbers["ground_state_fig1_2"]["energies"] == pytest.approx([1, 3, 5], abs=1e-3)
    reached = numbers["ground_state_fig6"]["share_reaching_exit"]
    assert reached["eigensolver"] < 0.5 < reached["in logs"] == 1
    with pytest.raises(SystemExit, match="not empty"):
        main([f"out={folder}"])


def test_the_timed_value_iteration_finds_the_papers_values():
    assert ground.iterated_value(4)[:8] == pytest.approx([0, -14, -20, -22, -14, -18, -20, -20], abs=0.01)


@pytest.mark.parametrize("argument", ["paper=bellman", "papers=todorov", "todorov", "out=", f"out={__file__}"])
def test_a_bad_argument_is_one_line_and_leaves_nothing(argument, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit, match=r"^error: [^\n]+$"):
        main([argument])
    assert not list(tmp_path.iterdir())


def test_help(capsys):
    main(["--help"])
    assert "paper=todorov" in capsys.readouterr().out


def test_the_tree_policies():
    numbers = rahme.FIGURES["fig1"]()[1]["partition function"]
    assert numbers["beta 0"] == pytest.approx([1 / 2, 1 / 4, 1 / 4])
    assert numbers["beta 8"] == pytest.approx([2 / 3, 1 / 3, 0], abs=1e-3)


def test_error_tolerance_lowers_the_cost_to_go():
    numbers = todorov.FIGURES["fig1"]()[1]
    assert [numbers["two_ways"], numbers["one_way"]] == pytest.approx([2, 2 - np.log((1 + np.exp(-2)) / 2)])


def test_the_symbolic_twin_has_the_same_cost_to_go():
    lmdp = problems.obstacle_grid()[0]
    np.testing.assert_allclose(-optimal(problems.symbolic_twin(lmdp)).value, lmdp.solve().cost_to_go, atol=1e-8)


def test_the_hanoi_figure_has_the_goal_first_and_the_start_last():
    peaks = {name: numbers["peak_step"] for name, numbers in path.FIGURES["fig3"]()[1].items()}
    assert sorted(peaks, key=peaks.get) == ["goal", "bottleneck 12", "bottleneck 14", "start"]


def test_the_measures_of_any_problem_are_drawn():
    mdp = list_states(Maze(size=41)).mdp
    result = path_programming(mdp, record=True)
    figure = measures_figure(result, {3: "three"}, normalized=False)
    np.testing.assert_array_equal(figure.axes[1].lines[-1].get_ydata(), result.measures.policy_divergence[:, 3])
    assert len(measures_figure(result).axes[1].lines) <= 205 < mdp.n_states
    with pytest.raises(InputError, match="record=True"):
        measures_figure(path_programming(mdp))


def test_the_minimum_of_delta_is_the_variational_solution():
    numbers = rahme.FIGURES["delta"]()[1]
    assert all(case["largest error, in logs"] < 1e-6 for case in numbers.values())
    assert numbers["FrozenLake, beta 2"]["largest error, on Z"] < 1e-4
    assert numbers["slippery 7 x 7 maze, beta 2"]["largest error, on Z"] > 1  # states far down get no gradient
