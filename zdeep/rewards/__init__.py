"""Fitting rewards to observed paths."""
