"""First guesses for orbits, by simulation. These searches are eager Python on numpy arrays."""
