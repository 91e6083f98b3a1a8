import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import period_draws, unit_draws
from scipy import stats

from jaxhq.engine.precision import own_settings
from jaxhq.kernels import periods, random
from jaxhq.kernels.fence import Fence


@pytest.mark.parametrize(
    ("counter_and_key", "expected"),
    [  # the known answers that ship with Random123
        ((0, 0, 0), 0xFF1DAE59_6CD10DF2),
        ((0xFFFFFFFF,) * 3, 0x2C3F628B_AB4FD7AD),
        ((0x243F6A88, 0x85A308D3, 0x13198A2E), 0xDD7CE038_F62A4C12),
    ],
)
def test_philox_gives_its_published_vectors(counter_and_key, expected):
    with own_settings(None):
        assert int(random.philox(*map(np.uint32, counter_and_key))) == expected


def table_p_value(first, second, size):
    """Of the hypothesis that pairs are uniform on the square, and so independent."""
    cells = np.bincount(np.ravel(first * size + second), minlength=size**2)
    return stats.chisquare(cells).pvalue


@pytest.mark.parametrize("length", [7, 40, 1500])
def test_periods_are_uniform(length):
    drawn = period_draws(1, 3, length, 2000)
    assert stats.chisquare(np.bincount(drawn.ravel(), minlength=length)).pvalue > 1e-3


def test_periods_are_independent_across_units_draws_positions_seeds_and_attempts():
    drawn = period_draws(0, 0, 12, 2000)
    pairs = {
        "units": (drawn, period_draws(0, 1, 12, 2000)),
        "far units": (drawn, period_draws(0, 2**16, 12, 2000)),
        "seeds": (drawn, period_draws(1, 0, 12, 2000)),
        "attempts": (drawn, period_draws(0, 0, 12, 2000, attempt=1)),
        "draws": (drawn[::2], drawn[1::2]),
        "positions in one word": (drawn[:, ::2], drawn[:, 1::2]),
        "positions across words": (drawn[:, :6], drawn[:, 6:]),
        "the draw of units": (drawn, unit_draws(0, 12, 2000)),
    }
    for name, pair in pairs.items():
        assert table_p_value(*pair, 12) > 1e-3, name
    assert table_p_value(drawn, drawn, 12) < 1e-9


def test_units_are_uniform_and_independent():
    drawn = unit_draws(5, 12, 2000)
    assert table_p_value(drawn[::2], drawn[1::2], 12) > 1e-3
    assert table_p_value(drawn[:, ::2], drawn[:, 1::2], 12) > 1e-3


def test_blocks_are_circular_runs():
    drawn = period_draws(0, 2, 10, 2000, block=4)
    steps = np.diff(drawn, axis=1) % 10
    assert (steps[:, [0, 1, 2, 4, 5, 6, 8]] == 1).all()
    assert table_p_value(drawn[:, 0], drawn[:, 4], 10) > 1e-3


@pytest.mark.parametrize(
    ("length", "width", "halves"),
    [(2, 2, False), (17, 17, True), (43, 47, False), (150, 160, True)],
)
def test_counts_are_those_of_the_indices_whatever_the_padding(length, width, halves):
    def count(key, always):
        stream = periods.Stream(key, jnp.arange(64, dtype=jnp.uint32), jnp.int32(0), None)
        return periods.period_counts(stream, 4, length, width, halves, Fence(always))

    with own_settings(None):
        counts = np.asarray(jax.jit(count)(random.seed_key(9), True))
    drawn = period_draws(9, 4, length, 64)
    parts = np.split(drawn, [length // 2], axis=1) if halves else [drawn]
    expected = [[np.bincount(row, minlength=length) for row in part] for part in parts]
    np.testing.assert_array_equal(counts[:, :length].swapaxes(1, 2), expected)
