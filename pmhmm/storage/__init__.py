"""Saving results, and opening them again."""

from pmhmm.storage.files import FORMAT_VERSION, load, save

__all__ = ["FORMAT_VERSION", "load", "save"]
