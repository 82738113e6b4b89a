"""Train an Equinox network through a sparse, constrained layer, with Optax.

The layer turns scores into a long-short portfolio: the nearest one that sums to zero, stays within
position limits and a risk budget, and pays an ℓ1 cost. The network learns the scores and the
cost from a teacher's portfolios. Run `python -m jaxcprox.examples.sparse_layer`.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray

import jaxcprox as jcp

FEATURES, ASSETS = 4, 8

Portfolio = Float[Array, " assets"]


def distance(x: Portfolio, scores: Portfolio) -> Float[Array, ""]:
    return jnp.sum((x - scores) ** 2) / 2


def portfolio(scores: Portfolio, cost: Float[Array, ""]) -> jcp.Solution:
    return jcp.minimize(
        distance,
        jnp.zeros(ASSETS),
        args=(scores,),
        regularizer=jcp.L1(cost),
        inequality=lambda x, _: x @ x - 1,
        linear=jcp.Linear(jnp.ones(ASSETS), 0, 0),
        bounds=(-0.6, 0.6),
        throw=False,
    )


class Network(eqx.Module):
    scores: eqx.nn.MLP
    log_cost: Float[Array, ""]

    def __init__(self, key: PRNGKeyArray):
        self.scores = eqx.nn.MLP(FEATURES, ASSETS, width_size=32, depth=1, key=key)
        self.log_cost = jnp.log(jnp.array(0.02, float))

    def __call__(self, features: Float[Array, " features"]) -> jcp.Solution:
        return portfolio(self.scores(features), jnp.exp(self.log_cost))


def loss(
    network: Network, features: Float[Array, "batch features"], wanted: Float[Array, "batch assets"]
) -> Float[Array, ""]:
    sol = jax.vmap(network)(features)
    errors = jax.vmap(distance)(sol.x, wanted)
    return jnp.mean(jnp.where(sol.success, errors, 0))


def train(steps: int = 200) -> list[float]:
    """The loss before each step."""
    data_key, teacher_key, network_key = jax.random.split(jax.random.key(0), 3)
    features = jax.random.normal(data_key, (64, FEATURES))
    scores = features @ jax.random.normal(teacher_key, (FEATURES, ASSETS)) / 3
    wanted = jax.vmap(portfolio, (0, None))(scores, jnp.array(0.3)).x

    network, optimiser = Network(network_key), optax.adam(2e-2)
    state = optimiser.init(eqx.filter(network, eqx.is_array))

    @eqx.filter_jit
    def update(network: Network, state: Any) -> tuple[Network, Any, Float[Array, ""]]:
        value, gradient = eqx.filter_value_and_grad(loss)(network, features, wanted)
        change, state = optimiser.update(gradient, state)
        return eqx.apply_updates(network, change), state, value

    losses = []
    for step in range(steps):
        network, state, value = update(network, state)
        losses.append(float(value))
        if step % 20 == 0 or step == steps - 1:
            print(f"step {step:3d}  loss {value:.5f}  cost {jnp.exp(network.log_cost):.3f}")
    return losses


if __name__ == "__main__":
    train()
