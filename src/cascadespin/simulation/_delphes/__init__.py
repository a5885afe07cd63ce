"""Running Pythia and Delphes, where the user has them."""
