"""Simulation, the Cramér-Rao bound, and studies of the methods."""
