"""Finding the signals of a capture in time and frequency."""
