"""Animal movement: four tracks, two streams with gaps, and a covariate on the transitions.

    python examples/elk.py [elk.csv]

The file holds the elk tracks of Morales et al. (2004), with the columns ID, step, angle and
dist_water. Without it, tracks are simulated from moveHMM's estimates for those data.
"""

import sys

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pmhmm

ESTIMATES = {
    "intercept": [-2.0505161, -0.6902015],
    "slope": [-0.3598238, 1.0778177],
    "start": [0.2483832, 0.7516168],
    "zero": [0.001975657, 6.4e-9],
    "step_mu": [0.355004560, 3.363565],
    "step_sigma": [0.377971682, 4.328807],
    "angle_mu": [-2.9956557, 0.1251057],
    "angle_kappa": [0.5997421, 0.2284823],
}


def arguments(tracks, p):
    """What `pmhmm.HMM` needs, from parameters that may be numbers or variables."""
    water = tracks["dist_water"].to_numpy()
    z = (water - water.mean()) / water.std(ddof=1)
    leave = pm.math.sigmoid(p["intercept"] + p["slope"] * z[:, None])[:, :, None]
    return {
        "transition": pt.switch(np.eye(2, dtype=bool), 1 - leave, leave),
        "emission": {
            "step": pm.HurdleGamma.dist(1 - p["zero"], mu=p["step_mu"], sigma=p["step_sigma"]),
            "angle": pm.VonMises.dist(p["angle_mu"], p["angle_kappa"]),
        },
        "initial": p["start"],
        "lengths": tracks.groupby("ID", sort=False).size().to_numpy(),
    }


def elk_model(tracks):
    with pm.Model(coords={"state": ["encamped", "exploring"]}) as model:
        variables = [
            pm.Normal("intercept", -1.5, 1.5, dims="state"),
            pm.Normal("slope", 0, 1, dims="state"),
            pm.Dirichlet("start", np.ones(2), dims="state"),
            pm.Beta("zero", 1, 50, dims="state"),
            pm.LogNormal("step_mu", 0, 1.5, dims="state"),
            pm.LogNormal("step_sigma", 0, 1.5, dims="state"),
            pm.VonMises("angle_mu", 0, 0.1, dims="state"),
            pm.Gamma("angle_kappa", 2, 2, dims="state"),
        ]
        pmhmm.HMM("moves", **arguments(tracks, {v.name: v for v in variables}), observed=tracks)
    return model


def simulated_tracks(estimates):
    rng = np.random.default_rng(1)
    tracks = pd.DataFrame({"ID": np.repeat(range(4), 180), "dist_water": rng.gamma(2, 400, 720)})
    moves = pm.draw(pmhmm.HMM.dist(**arguments(tracks, estimates)), random_seed=1)
    tracks[["step", "angle"]] = np.where(rng.random(moves.shape) < 0.01, np.nan, moves)
    return tracks


if __name__ == "__main__":
    estimates = {name: np.array(value) for name, value in ESTIMATES.items()}
    tracks = pd.read_csv(sys.argv[1]) if len(sys.argv) > 1 else simulated_tracks(estimates)
    model = elk_model(tracks)
    loglik = pm.do(model, estimates).compile_logp()({})
    print(f"Log-likelihood at moveHMM's estimates: {loglik:.4f}")
    print(pmhmm.fit(model=model, estimate="map", random_seed=1))
