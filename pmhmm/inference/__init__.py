"""What follows from given parameters: states, residuals, forecasts and new series."""
