"""Sound files, and WAV wherever it comes from."""
