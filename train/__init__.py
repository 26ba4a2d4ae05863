"""Train and export the student: the Hydra app `fdbf-train`."""
