"""The entry point, and the table of methods that it runs."""
