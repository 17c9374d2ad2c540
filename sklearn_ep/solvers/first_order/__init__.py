"""Methods that need only subproblems and values of f."""
