"""The record of a descent, on made-up histories of the objective and its rounding error."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest

from jaxcprox.driver.descent import Descent

TOL = np.float32(1e-5)
YES, NO = np.array(True), np.array(False)


def point(objective, noise=1e-7):
    objective, cancellation = np.float32(objective), np.float32(noise / np.finfo(np.float32).eps)
    return SimpleNamespace(
        x=jnp.ones(1, np.float32), objective=objective, objective_terms=0, cancellation=cancellation
    )


def visited(*points, descent=None, feasible=YES):
    descent = descent or Descent.before(jnp.asarray(TOL))
    for here in points:
        descent = descent.update(here, 1, TOL, feasible=feasible, passes=YES, creeps=False)
    return descent


def after_final_test(descent, here, best, fall=0.0):
    options = {"tested": YES, "final": YES, "fall": jnp.float32(fall), "best": np.float32(best)}
    return descent.with_test(1, TOL, point=here, **options)


def test_only_a_rise_that_rounding_hides_is_straying():
    descent = visited(point(10), point(1))
    assert descent.has_strayed(point(5, noise=100))
    assert not descent.has_strayed(point(5))
    assert not descent.has_strayed(point(0.5, noise=100))


@pytest.mark.parametrize(("fall", "fails"), [(0.0, False), (0.1, True)])
def test_a_test_above_the_best_point_is_made_again_there(fall, fails):
    descent, verdict = after_final_test(visited(point(1), point(2)), point(2), best=1)
    assert verdict.returns
    assert not descent.cleared
    descent, verdict = after_final_test(descent, point(1), best=1, fall=fall)
    assert not verdict.returns
    assert verdict.fails == fails


def test_a_solve_goes_back_only_once():
    descent, _ = after_final_test(visited(point(1), point(2)), point(2), best=1)
    _, verdict = after_final_test(descent, point(2), best=1)
    assert verdict.fails
    assert not verdict.returns


def test_a_cleared_point_does_not_vouch_for_a_far_noisier_one():
    descent, _ = after_final_test(visited(point(1)), point(1), best=1)
    assert visited(point(1), descent=descent).cleared
    assert not visited(point(1, noise=0.1), descent=descent).cleared


def test_rounding_error_is_judged_by_the_whole_descent():
    assert visited(point(100), point(20)).tolerable_noise(20, TOL) < 1
    # An objective that has fallen to zero is all rounding error, and rightly so.
    assert visited(point(100), point(1e-12)).tolerable_noise(1e-12, TOL) > 1e-6
    assert visited(point(1e-12, noise=1e-3)).tolerable_noise(1e-12, TOL) > 1e-3
    assert visited(point(0), feasible=NO).tolerable_noise(0, TOL) == np.inf
