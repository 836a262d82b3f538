"""The default method: starts, the search, rival models and the count."""
