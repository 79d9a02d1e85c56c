"""Random families of problems on which a solver is tempted to claim a false success."""
