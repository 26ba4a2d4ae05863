name: paper
# fast or as_written. See docs/paper.md.
formulation: fast
