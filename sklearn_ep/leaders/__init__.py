"""Leaders above a model: mathematical programs with equilibrium constraints."""
