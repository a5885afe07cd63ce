"""The density of a process at given momenta, for its production and for its decays."""
