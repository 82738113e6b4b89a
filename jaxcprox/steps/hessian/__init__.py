"""Models of the Hessian: the exact one, and quasi-Newton ones."""
