"""The decision tree of Rahme & Adams, Fig. 1."""

from typing import Any

from zdeep.core.mdp import TabularMDP
from zdeep.core.schema import checked
from zdeep.protocol.table import Table


class Tree(Table):
    """State 0 leads to 1, 2 or 3; 1 to the leaves 4 or 5; 2 to 6; 3 to 7. Every leaf but 7 has final reward 1."""

    @checked
    def __init__(self) -> None:
        mdp = TabularMDP.from_transitions(
            state=[0, 0, 0, 1, 1, 2, 3],
            action=[0, 1, 2, 0, 1, 0, 0],
            next_state=[1, 2, 3, 4, 5, 6, 7],
            prob=[1.0] * 7,
            reward=[0.0] * 7,
            terminal={4: 1.0, 5: 1.0, 6: 1.0, 7: 0.0},
        )
        super().__init__(mdp, starts="fixed")

    def arguments(self) -> dict[str, Any]:
        return {}
