"""A longer trace is believed as far as what it adds holds from round to round."""

import numpy as np
import pytest

from zdeep.learn.blend import Shrinkage


@pytest.mark.parametrize("lasting", [0.0, 0.3, 1.0])
def test_the_share_is_that_of_the_variance_which_lasts(lasting):
    """Each round's values are linear in the features, with weights that are partly drawn anew."""
    rng, shrinkage = np.random.default_rng(0), Shrinkage()
    fixed, shares = rng.normal(size=64), []
    for _ in range(30):
        features = rng.normal(size=(1024, 64))
        weights = lasting**0.5 * fixed / fixed.std() + (1 - lasting) ** 0.5 * rng.normal(size=64)
        shares.append(shrinkage.share(features, features @ weights + rng.normal(size=1024)))
    assert shares[0] == 1
    assert np.mean(shares[5:]) == pytest.approx(lasting, abs=0.08)
