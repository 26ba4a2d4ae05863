"""Compiled search steps that the solver and the student share. They see only G, a and K."""
