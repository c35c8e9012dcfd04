"""Ways to choose the number of states, each callable alone and through `pmhmm.select_order`."""

from pmhmm.order.bayesian import evidence, loo
from pmhmm.order.bootstrap_lrt import bootstrap_lrt, modified_lrt
from pmhmm.order.clusters import cluster_states
from pmhmm.order.cross_validation import mchs, oehs, vfold
from pmhmm.order.merge import merge_states, merge_test, reduced_transition
from pmhmm.order.min_distance import min_distance
from pmhmm.order.mscad import mscad
from pmhmm.order.quasi import quasi_likelihood
from pmhmm.order.recommendation import recommend
from pmhmm.order.two_step import two_step

__all__ = [
    "bootstrap_lrt",
    "cluster_states",
    "evidence",
    "loo",
    "mchs",
    "merge_states",
    "merge_test",
    "min_distance",
    "modified_lrt",
    "mscad",
    "oehs",
    "quasi_likelihood",
    "recommend",
    "reduced_transition",
    "two_step",
    "vfold",
]
