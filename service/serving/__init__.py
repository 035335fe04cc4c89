"""Loaded models and the estimate path."""
