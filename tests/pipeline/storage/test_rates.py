"""The size of a file of rates, which a plan promises."""

import numpy as np
import pytest

from pipeline.storage.rates import encode_rates, most_bytes


@pytest.mark.parametrize("imported", [False, True])
@pytest.mark.parametrize(("samples", "users"), [(2, 1), (2048, 2), (20480, 2), (20480, 8)])
def test_a_file_is_a_little_smaller_than_the_plan_says(samples, users, imported):
    random = np.random.default_rng(0)
    rates = random.random((samples, users), np.float32)
    site_users = random.integers(2**63, size=rates.shape) if imported else None
    size = len(encode_rates(rates.sum(1), rates, site_users))
    assert size <= most_bytes(samples, users, imported=imported) <= 1.25 * size + 2000
