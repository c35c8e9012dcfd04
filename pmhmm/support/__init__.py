"""Versions, workers, progress, printing and limits."""
