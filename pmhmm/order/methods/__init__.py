"""One file for each way to choose the order."""
