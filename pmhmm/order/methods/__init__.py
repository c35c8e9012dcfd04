"""One file for each way to choose the order."""

from pmhmm.order.methods.table import METHODS

__all__ = ["METHODS"]
