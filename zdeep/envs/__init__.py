"""Batched environments, and Gymnasium in both directions."""
