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


def stays_and_lags():
    params = {"transition": MOVES, "dwell_alpha": [2, 2]}
    model = pmhmm.FrozenHMM(params, "normal", PARAMS, chain="semi_markov")
    model.smooth(Y), model.viterbi(Y), model.simulate(5)
    # By now the plain pass, which a fit begins with, is there to be loaded.
    pmhmm.fit(Y, 2, Autoregressive(deviations=True), n_starts=2)


def compile_kernels():
    helper = multiprocessing.get_context("spawn").Process(target=stays_and_lags)
    helper.start()
    plain_models()
    helper.join()
