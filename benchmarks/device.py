"""How fast training is on a device, as a ratio to this machine's CPU in the same run.

usage: python benchmarks/device.py DEVICE [ROW ...]

  python benchmarks/device.py cuda
  python benchmarks/device.py sim     on the tests' simulated device, which counts copies and has no speed to measure

Each row takes the first rounds of a preset at its default size. Nothing is written.
"""

import statistics
import sys
import warnings
from pathlib import Path
from typing import Any
from unittest import mock

import torch

import zdeep
from zdeep.learn.loop import Learner

ROOT = Path(__file__).parent.parent
WARM_UP, TIMED, COUNTED = 2, 10, 3  # rounds
ROWS: dict[str, tuple[str, dict[str, Any]]] = {
    "standard": ("maze", {}),
    "standard_large_net": ("maze", {"net": "large"}),
    "map": ("maze", {"env.size": 131}),
    "delta": ("maze", {"recipe": "delta", "head": "belief"}),
    "walks": ("cube", {}),
    "chance": ("lost_sales", {}),
    "general": ("lattice", {"learn.sweeps": 0}),
    "control": ("cartpole", {}),
    "dqn": ("lattice", {"algorithm": "dqn"}),
}


def first_rounds(row: str, device: str, n: int) -> list[dict[str, float]]:
    """Their metrics."""
    (env, keys), rounds = ROWS[row], []

    def note(step: int, metrics: dict[str, float], agent: zdeep.Agent) -> bool:
        rounds.append(metrics)
        return len(rounds) == n

    ungraded = {"samples": 0, "episodes": 0, "max_states": 0}
    zdeep.fit(env, device=device, verbose=False, callback=note, grade=ungraded, **keys)
    return rounds


def speed(row: str, device: str) -> float:
    """Gradient steps a second. A round ends by reading its loss, so the device has finished it."""
    rounds = first_rounds(row, device, WARM_UP + TIMED)[WARM_UP:]
    return statistics.median(metrics["speed/steps_per_second"] for metrics in rounds)


def compare(row: str, device: str) -> str:
    on_device, on_cpu = speed(row, device), speed(row, "cpu")
    return f"{on_device / on_cpu:.2f} times the CPU's speed ({on_device:.0f} and {on_cpu:.0f} steps a second)"


def count(row: str, device: str) -> str:
    """The most in any round but the first."""
    sys.path.append(str(ROOT / "tests" / "device"))
    import second_device

    with mock.patch.object(Learner, "round", counted := second_device.counted(Learner.round)):
        first_rounds(row, device, 1 + COUNTED)
    most = {name: max(one[name] for one in counted.calls[1:]) for name in ("to_host", "syncs", "to_device")}
    return "copies to the host {to_host}, other waits {syncs}, copies to the device {to_device}".format(**most)


def main() -> None:
    if not sys.argv[1:] or set(sys.argv[2:]) - set(ROWS):
        sys.exit(f"{__doc__}\nrows: {' '.join(ROWS)}")
    device, measure = sys.argv[1], count if sys.argv[1] == "sim" else compare
    warnings.simplefilter("ignore", zdeep.ZDeepWarning)
    print(f"zdeep {zdeep.__version__}, torch {torch.__version__}, up to {torch.get_num_threads()} CPU thread(s)")
    try:
        for row in sys.argv[2:] or ROWS:
            print(f"{row}: {measure(row, device)}", flush=True)
    except zdeep.InputError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
