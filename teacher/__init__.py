"""Label requests with the solver: the Hydra app `fdbf-label`."""
