"""Branch and bound over the codes, which proves a design optimal or that none exists."""
