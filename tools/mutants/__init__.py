"""Plants faults in a copy of the package, to show that the quick tests catch them."""
