"""What was seen: yields, distributions, data against prediction, and the solutions' spreads."""
