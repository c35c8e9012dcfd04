"""What a built-in model is: its parts put together, and its likelihood in NumPy."""
