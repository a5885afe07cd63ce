"""The spin density matrix of a pair of spin-1/2 particles."""
