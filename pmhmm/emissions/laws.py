"""The priors that a family can give its parameters."""

from pmhmm.parameters.laws import (
    Beta,
    Dirichlet,
    Gamma,
    InverseGamma,
    Law,
    Normal,
    VarianceInverseGamma,
    VonMises,
)

__all__ = [
    "Beta",
    "Dirichlet",
    "Gamma",
    "InverseGamma",
    "Law",
    "Normal",
    "VarianceInverseGamma",
    "VonMises",
]
