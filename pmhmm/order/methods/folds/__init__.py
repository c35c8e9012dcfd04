"""The folds of the cross-validations, and how each kind of model is fitted and scored on them."""
