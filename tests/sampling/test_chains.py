"""The chain loop's thinning, and the sizes that rows are padded to."""

import numpy as np
import pytest

from bqr_jax.sampling.chains import Chains
from bqr_jax.sampling.progress import Progress
from bqr_jax.sampling.runtime import pad


def count(key, state, parameters):
    return state + 1, state + 1


@pytest.mark.parametrize(("draws", "thinning"), [(1, 1), (120, 1), (33, 7), (5, 70)])
def test_thinning_keeps_evenly_spaced_draws_across_chunks(draws, thinning):
    chains = Chains(2, np.random.default_rng(0), Progress(draws, show=False))
    _, kept = chains.run(count, np.zeros(2, np.int32), None, draws, thinning)
    np.testing.assert_array_equal(kept, [thinning * np.arange(1, draws + 1)] * 2)


def test_padding_uses_few_sizes_and_wastes_little():
    sizes = {rows: len(pad(np.empty(rows, bool))) for rows in range(256, 4097)}
    assert len(set(sizes.values())) == 17
    assert all(rows <= size < 1.25 * rows for rows, size in sizes.items())
