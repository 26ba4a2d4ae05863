"""The relaxation of a table of states to its convex hull: one solve, and the bound over every rotation."""
