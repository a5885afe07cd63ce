"""Numbers that describe spins: asymmetries, bounds and density matrices."""
