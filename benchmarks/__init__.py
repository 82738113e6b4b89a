"""Benchmarks of jaxcprox against other solvers. Importing this package turns on float64."""

import jax

jax.config.update("jax_enable_x64", True)
