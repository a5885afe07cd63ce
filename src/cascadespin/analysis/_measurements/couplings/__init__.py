"""The measurement of couplings: its table, its sums and its report."""
