"""The suites, by name. Each is the `Suite` in its module that has that name in capitals."""

import importlib

from benchmarks.harness import Suite

MODULES = {
    **dict.fromkeys(("cutest", "polyhedral"), "cutest.small"),
    "equalities": "cutest.equalities",
    **dict.fromkeys(("elastic", "inequalities"), "cutest.elastic"),
    "obstacles": "cutest.obstacles",
    "large": "cutest.large",
    **dict.fromkeys(("modes", "cca", "manifold"), "sparse.constrained"),
    **dict.fromkeys(("regression", "labels", "scaling"), "sparse.regression"),
    **dict.fromkeys(("paths", "groups", "sweeps"), "sparse.regression"),
    "published": "sparse.published",
    "dct": "sparse.dct",
    "coding": "sparse.coding",
    "single": "sparse.single",
    "raw": "sparse.raw",
    **dict.fromkeys(("maros", "robots"), "quadratic.collections"),
    "lp": "quadratic.linear",
    "control": "control.models",
    "crossover": "control.crossover",
    "mpc": "control.mpc",
    "frontiers": "quadratic.frontiers",
    **dict.fromkeys(("layers", "batches"), "derivatives.layers"),
    "dense": "derivatives.dense",
    **dict.fromkeys(("nearest", "transport"), "learning.conic"),
    **dict.fromkeys(("mcp", "multinomial"), "learning.models"),
    "gpu": "gpu",
    "waiting": "waiting",
    "spheres": "derivatives.spheres",
    "everyday": "derivatives.everyday",
    "invariances": "derivatives.invariances",
}


def load(name: str) -> Suite:
    return getattr(importlib.import_module(f"{__name__}.{MODULES[name]}"), name.upper())
