"""The two result figures of the paper, on any array, with the solver and the student beside its methods."""
