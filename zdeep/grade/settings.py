"""The typed config group that grading reads. docs/configuration.md explains each key."""

from zdeep.core.schema import Natural, Positive, Settings


class GradeSettings(Settings):
    max_states: Natural
    samples: Natural
    episodes: Natural
    tolerance: Positive
