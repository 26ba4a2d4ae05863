"""Embedded element patterns."""
