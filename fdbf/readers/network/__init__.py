"""Touchstone, CITI and MDIF, and reference impedances."""
