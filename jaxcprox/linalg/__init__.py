"""Operators, Krylov methods and small factorisations. Nothing here knows about problems."""
