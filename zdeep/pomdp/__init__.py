"""Partial observation: beliefs as problems, their heads, and alpha-vectors."""
