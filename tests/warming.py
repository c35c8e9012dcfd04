"""Compiles the kernels before the workers start, who would otherwise each compile them all."""

import multiprocessing

import numpy as np

import pmhmm
from pmhmm.emissions import Autoregressive

Y = np.sin(np.arange(40.0)) + 3 * (np.arange(40) // 10 % 2)
MOVES, PARAMS = [[0.9, 0.1], [0.1, 0.9]], {"mu": [0, 3], "sigma": 1}


def plain_models():
    pmhmm.fit(Y, 2, n_starts=2).summary()
    pmhmm.fit(Y, 2, "student_t", n_starts=2)
    pmhmm.fit(np.column_stack([Y, Y[::-1] ** 2]), 2, "mvnormal", n_starts=2)


def other_chains():
    """Their passes share little with the plain one."""
    stays = {"transition": MOVES, "dwell_alpha": [2, 2]}
    lagged = Autoregressive(deviations=True)
    for model in (
        pmhmm.FrozenHMM(stays, "normal", PARAMS, chain="semi_markov"),
        pmhmm.FrozenHMM(MOVES, lagged, PARAMS | {"rho": [0.5, 0.5]}),
    ):
        model.smooth(Y), model.viterbi(Y), model.simulate(5)


def compile_kernels():
    helper = multiprocessing.get_context("spawn").Process(target=other_chains)
    helper.start()
    plain_models()
    helper.join()
