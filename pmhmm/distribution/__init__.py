"""The PyTensor ops, their back ends, and the PyMC distribution on top of them."""
