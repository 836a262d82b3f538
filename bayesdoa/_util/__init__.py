"""Small tools that know nothing of antennas."""
