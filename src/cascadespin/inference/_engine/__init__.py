"""The response of reconstructed sums to true ones, and the correction that inverts it."""
