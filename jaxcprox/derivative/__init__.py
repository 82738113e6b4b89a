"""One implicit derivative of a solution, the same for every solver."""
