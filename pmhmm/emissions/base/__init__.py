"""The machinery behind the families."""
