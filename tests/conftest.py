import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data():
    """The folder of public benchmark files."""
    if not os.environ.get("ZDEEP_DATA"):
        pytest.skip("ZDEEP_DATA is unset; docs/benchmarks.md says where to get the public files")
    return Path(os.environ["ZDEEP_DATA"])
