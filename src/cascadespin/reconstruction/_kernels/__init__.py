"""Turning a function of plain numbers into vector instructions, and running it over events."""
