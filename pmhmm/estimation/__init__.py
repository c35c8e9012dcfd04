"""Fitting: EM, its starts, direct maximisation, and how far to trust the result."""
