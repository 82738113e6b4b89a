"""The flat standard form that solvers see, its derivatives, and the KKT test."""
