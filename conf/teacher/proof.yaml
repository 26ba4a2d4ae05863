# The solver, which also tries to prove each label.
name: proof
effort: 1.0
# For each request. A label whose proof runs out of time is kept, and not marked optimal.
time_limit_s: 10.0
