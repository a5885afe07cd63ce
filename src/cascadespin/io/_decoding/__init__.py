"""From the numbers in a table's branches to momenta, objects and particles."""
