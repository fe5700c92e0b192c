"""What the solvers ask of the process that runs them. None of it is pure."""
