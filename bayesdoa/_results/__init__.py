"""The result of an estimate: its text, plots, file and ArviZ form."""
