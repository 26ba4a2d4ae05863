"""The solver: relax, refine, round on the lattice, polish and, on request, prove."""
