"""The student at run time: a network proposes, a short search repairs, and the verifier judges. No torch."""
