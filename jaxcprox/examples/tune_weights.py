"""Tune a lasso's weights, one for each feature, by the gradient of a validation loss.

Run `python -m jaxcprox.examples.tune_weights`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray

import jaxcprox as jcp

FEATURES, RELEVANT = 30, 5

Coefficients = Float[Array, " features"]


class Data(NamedTuple):
    inputs: Float[Array, "samples features"]
    targets: Float[Array, " samples"]


def draw(key: PRNGKeyArray, samples: int) -> Data:
    input_key, noise_key = jax.random.split(key)
    inputs = jax.random.normal(input_key, (samples, FEATURES))
    noise = jax.random.normal(noise_key, (samples,))
    return Data(inputs, inputs[:, :RELEVANT].sum(axis=1) + noise)


def squared_error(x: Coefficients, data: Data) -> Float[Array, ""]:
    return jnp.mean((data.inputs @ x - data.targets) ** 2) / 2


def validation_loss(
    log_weights: Coefficients, training: Data, validation: Data
) -> tuple[Float[Array, ""], Coefficients]:
    lasso = jcp.L1(jnp.exp(log_weights))
    x = jcp.minimize(squared_error, jnp.zeros(FEATURES), (training,), regularizer=lasso).x
    return squared_error(x, validation), x


def tune(steps: int = 60) -> tuple[list[float], list[float]]:
    """The losses on validation data and on held-out data, before each step."""
    training, validation, held_out = map(
        draw, jax.random.split(jax.random.key(0), 3), (60, 300, 2000)
    )
    log_weights, optimiser = jnp.log(jnp.full(FEATURES, 0.05, float)), optax.adam(0.1)
    state = optimiser.init(log_weights)

    @jax.jit
    def update(log_weights: Any, state: Any) -> tuple[Any, Any, Float[Array, ""], Coefficients]:
        differentiate = jax.value_and_grad(validation_loss, has_aux=True)
        (value, x), gradient = differentiate(log_weights, training, validation)
        change, state = optimiser.update(gradient, state)
        return optax.apply_updates(log_weights, change), state, value, x

    seen, unseen = [], []
    for step in range(steps):
        log_weights, state, value, x = update(log_weights, state)
        seen.append(float(value))
        unseen.append(float(squared_error(x, held_out)))
        if step % 10 == 0 or step == steps - 1:
            print(
                f"step {step:2d}  validation {seen[-1]:.4f}  held out {unseen[-1]:.4f}  "
                f"features {jnp.count_nonzero(x)}"
            )
    return seen, unseen


if __name__ == "__main__":
    tune()
