"""Runnable examples: `python -m jaxcprox.examples.NAME`. The library does not import them."""
