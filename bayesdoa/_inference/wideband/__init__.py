"""Inference over many frequency bins that share their directions."""
