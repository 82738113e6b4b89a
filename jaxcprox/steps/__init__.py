"""Parts that solvers share: subproblems, Newton steps, line searches and merit functions."""
