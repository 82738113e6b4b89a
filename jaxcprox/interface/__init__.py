"""Check the user's input, choose a solver, and put the result back in the user's pytrees."""
