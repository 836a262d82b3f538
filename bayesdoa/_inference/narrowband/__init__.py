"""The likelihood of narrowband data under the built-in parts, fitted in NumPy."""
