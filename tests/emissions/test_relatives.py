"""The families that the rivals put in a family's place."""

import pytest

from pmhmm import emissions as e
from pmhmm.emissions import relatives


@pytest.mark.parametrize(
    ("relative", "family", "expected"),
    [
        (relatives.with_heavy_tails, e.Normal(), e.Tied(e.StudentT(), "nu")),
        (relatives.with_heavy_tails, e.VonMises(), e.WrappedCauchy()),
        (relatives.with_skew, e.Normal(tied=True), e.Tied(e.SkewT(), ("sigma", "a", "b"))),
        (relatives.with_one_variance, e.Mixture("normal", 2), e.Mixture(e.Normal(tied=True), 2)),
        (relatives.with_one_variance, e.MvNormal(), e.MvNormal(tied=True)),
        (relatives.with_link, e.Beta(), e.LogitLink(e.Beta())),
        (relatives.with_link, e.Gamma(zero_mass=True), e.WithPointMass(e.LogLink(e.Gamma()))),
        (lambda f: relatives.with_shape(f, "Weibull"), e.Gamma(), e.Weibull()),
        (lambda f: relatives.with_overdispersion(f, False), e.Binomial(7), e.BetaBinomial(7)),
        (lambda f: relatives.with_extra_zeros(f, False), e.Poisson(), e.ZeroInflatedPoisson()),
    ],
)
def test_a_relative_keeps_the_wrappers_and_the_ties(relative, family, expected):
    assert relative(family) == expected


def test_a_subclass_is_the_users_own_and_has_no_relatives():
    class Own(e.Normal):
        pass

    with pytest.raises(ValueError, match="no such rival"):
        relatives.with_heavy_tails(Own())
