"""NumPy's scalars and enum members as Python's own types, which are all that a checkpoint or JSON can hold."""

from typing import Any

import numpy as np


def plain_data(value: Any) -> Any:
    """An equal value, through any lists, tuples and dicts. What has no plain form is left as it is."""
    if type(value) is dict:
        return {plain_data(key): plain_data(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(plain_data, value))
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, str):
        return str.__str__(value)  # an enum's own __str__ may give its name
    return int(value) if isinstance(value, int) and not isinstance(value, bool) else value
