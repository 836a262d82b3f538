"""Directions frame by frame, and the tracks that join them."""
