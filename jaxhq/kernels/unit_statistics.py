"""Built-in first steps other than least squares: f(y (T,), x (T, K), weights (T,))."""

import jax.numpy as jnp
from jax import Array


def _centred(values: Array, weights: Array) -> Array:
    """Less the mean. A constant gives exact zeros."""
    values = values - values[jnp.argmax(weights)]
    return values - weights @ values / weights.sum()


def standard_deviation(y: Array, x: Array, weights: Array) -> Array:
    return jnp.sqrt(weights @ _centred(y, weights) ** 2 / jnp.maximum(weights.sum() - 1, 0))


def correlation(y: Array, x: Array, weights: Array) -> Array:
    """Pearson's, of y with the one regressor."""
    first, second = _centred(y, weights), _centred(x[:, 0], weights)
    return weights @ (first * second) / jnp.sqrt((weights @ first**2) * (weights @ second**2))
