"""float32 problems are solved in float64, whatever their functions are made of."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.fft import dct, dctn, idctn

import jaxcprox as jcp
from jaxcprox.transforms.lowering import lowering_for
from jaxcprox.transforms.precision.product import LARGE_ENTRIES, mixed_product

single = pytest.mark.parametrize("dtype", [np.float32], indirect=True)
OFFSET, START = np.float32(2**24), np.zeros(2, np.float32)
TARGET = np.array([0.3, -0.7], np.float32)


@jax.custom_jvp
def with_forward_rule(v):
    return v


with_forward_rule.defjvp(lambda v, dv: (with_forward_rule(*v), dv[0]))


@jax.custom_vjp
def with_reverse_rule(v):
    return v


with_reverse_rule.defvjp(lambda v: (v, None), lambda _, cotangent: (cotangent,))

IDENTITIES = {
    "scan": lambda v: jax.lax.scan(lambda c, _: (c + v / 4, None), jnp.zeros(2), length=4)[0],
    "while": lambda v: jax.lax.custom_root(
        lambda z: z - v,
        jnp.zeros(2),
        lambda _, z: jax.lax.while_loop(
            lambda s: s[0] < 4, lambda s: (s[0] + 1, s[1] + v / 4), (0, z)
        )[1],
        lambda _, y: y,
    ),
    "cond": lambda v: jax.lax.cond(v[0] > 0, lambda: v, lambda: jnp.zeros(2)),
    "checkpoint": jax.checkpoint(jax.jit(lambda v: v)),
    "custom_jvp": with_forward_rule,
    "custom_vjp": with_reverse_rule,
    "fft": lambda v: jnp.fft.ifft(jnp.fft.fft(v)).real,
    "solve": lambda v: jnp.linalg.solve(jnp.eye(2) * 2, 2 * v),
    "scatter": lambda v: jnp.zeros(2).at[jnp.array([0, 1])].add(v),
}


def hidden(through):
    """In float32, adding the offset would round x to an integer."""
    return lambda x, target: jnp.sum(jnp.cosh(through(x + OFFSET) - OFFSET - target))


@single
@pytest.mark.parametrize("name", IDENTITIES)
def test_digits_survive_each_construct(dtype, name):
    solve = lambda target: (jcp.minimize(hidden(IDENTITIES[name]), START, target).x,) * 2
    jacobian, x = jax.jacrev(solve, has_aux=True)(TARGET)
    assert x.dtype == jacobian.dtype == dtype and not jax.config.jax_enable_x64
    np.testing.assert_allclose(x, TARGET, rtol=1e-6)
    np.testing.assert_allclose(jacobian, np.eye(2), atol=1e-6)


@single
def test_working_in_float32_is_asked_for_or_the_default_of_a_tpu(dtype):
    def doubles(**options):
        solve = lambda t: jcp.minimize(hidden(lambda v: v), START, t, throw=False, **options).x
        return "f64" in jax.jit(solve).lower(TARGET).as_text()

    assert doubles() and not doubles(working_dtype=jnp.float32)
    with lowering_for("tpu"):
        assert not doubles() and doubles(working_dtype=jnp.float64)


@pytest.mark.parametrize("wrong", [jnp.float16, jnp.float32, "double precision"])
def test_a_working_dtype_below_that_of_the_start_is_refused(wrong):
    with pytest.raises((ValueError, TypeError), match="`working_dtype`"):
        jcp.minimize(jnp.square, np.float64(1), working_dtype=wrong)


@single
def test_random_numbers_keep_their_values(dtype):
    draw = lambda: jax.random.normal(jax.random.key(0), (2,))
    x = jcp.minimize(lambda x: jnp.sum(jnp.cosh(x - draw())), START).x
    np.testing.assert_allclose(x, draw(), rtol=1e-6)


@single
def test_a_host_function_gets_float32(dtype):
    seen = set()

    def host(v):
        seen.add(v.dtype)
        return np.exp(v)

    @jax.custom_jvp
    def exp(v):
        return jax.pure_callback(host, v, v, vmap_method="sequential")

    exp.defjvp(lambda v, dv: (exp(*v), exp(*v) * dv[0]))
    x = jcp.minimize(lambda x: jnp.sum(exp(x) - 2 * x), START).x
    assert seen == {np.dtype(dtype)}
    np.testing.assert_allclose(x, np.log(2), rtol=1e-4)


@single
def test_a_regularizer_of_the_users_with_a_float32_loop(dtype):
    class Ridge(jcp.Regularizer):
        def value(self, x):
            return jax.lax.scan(lambda c, v: (c + v**2 / 2, None), np.float32(0), x)[0]

        def prox(self, x, step):
            return x / (1 + step)

    x = jcp.minimize(lambda x: jnp.sum((x - TARGET) ** 2) / 2, START, regularizer=Ridge()).x
    np.testing.assert_allclose(x, TARGET / 2, rtol=1e-6)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("shape", [(1031, 1033), (150_001, 7), (7, 150_001)])
@pytest.mark.parametrize("columns", [(), (3,)])
def test_a_mixed_product_has_all_its_digits(shape, transposed, columns):
    rng = np.random.default_rng(0)
    A = rng.normal(size=shape).astype(np.float32)
    exact = A.astype(float).T if transposed else A.astype(float)
    v = rng.normal(size=(exact.shape[1], *columns))
    found = jax.jit(lambda A, v: mixed_product(A, v, transposed=transposed))(A, v)
    assert A.size > LARGE_ENTRIES
    np.testing.assert_allclose(found, exact @ v, atol=1e-10)


@single
@pytest.mark.cpu
@pytest.mark.parametrize("form", ["loss", "function"])
def test_large_data_is_not_copied_to_float64(dtype, form):
    def solve(A, b):
        fn = jcp.Logistic(A, b > 0) if form == "loss" else lambda x: jnp.sum(jnp.cosh(A @ x - b))
        return jcp.minimize(fn, jnp.zeros(500), regularizer=jcp.L1(0.1), throw=False).x

    A, b = (jax.ShapeDtypeStruct(shape, dtype) for shape in [(100_000, 500), (100_000,)])
    memory = jax.jit(solve).lower(A, b).compile().memory_analysis()
    assert memory.temp_size_in_bytes < memory.argument_size_in_bytes / 2


@single
def test_a_function_with_two_readings_is_refused_and_each_can_be_written(dtype):
    image = np.random.default_rng(0).normal(size=(4, 4)).astype(dtype)
    fit = lambda A: jcp.minimize(jcp.LeastSquares(A, image), 0 * image).x
    transform = lambda v: dct(v, norm="ortho")
    with pytest.raises(ValueError, match="two readings"):
        fit(transform)
    np.testing.assert_allclose(transform(fit(jax.vmap(transform, 1, 1)).T).T, image, atol=1e-5)
    whole = fit(lambda x: transform(x.reshape(image.shape)))
    np.testing.assert_allclose(transform(whole), image, atol=1e-5)
    both = fit(lambda c: idctn(c, norm="ortho"))
    np.testing.assert_allclose(both, dctn(image, norm="ortho"), atol=1e-5)
