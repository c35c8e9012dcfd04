"""The order that is best supported over plainer and richer explanations of the series."""
