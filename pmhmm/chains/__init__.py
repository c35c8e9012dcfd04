"""Hidden chains, and the parts for writing one more."""

from pmhmm.chains.base import Chain
from pmhmm.chains.independent import Independent
from pmhmm.chains.markov import Markov
from pmhmm.chains.sticky import Sticky
from pmhmm.parameters import laws
from pmhmm.parameters.kinds import POSITIVE, PROBABILITY, REAL, ROWS, SHARES, shared

__all__ = [
    "POSITIVE",
    "PROBABILITY",
    "REAL",
    "ROWS",
    "SHARES",
    "Chain",
    "Independent",
    "Markov",
    "Sticky",
    "laws",
    "shared",
]
