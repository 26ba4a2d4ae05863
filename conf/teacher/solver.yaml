name: solver
effort: 1.0
