"""What a run measures: the sums filled from each chunk, and the conclusions from them."""
