"""Where the elements are."""
