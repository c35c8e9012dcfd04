"""What a model is: its parts put together, its coordinates and its density."""
