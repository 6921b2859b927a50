"""Makes the solver's function from parameters and a closure, and holds all that closures do."""
