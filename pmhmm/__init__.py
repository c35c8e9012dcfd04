from pmhmm import datasets, emissions
from pmhmm.estimation.fitting import fit
from pmhmm.frozen import FrozenHMM
from pmhmm.observations import Observations
from pmhmm.priors import Prior
