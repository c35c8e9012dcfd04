"""The evidence of several orders, with as many draws for each as the comparison needs.

Chains start in each mode that the search's maxima lead to. After every round, an order goes on only
if its estimate is doubtful or rough, and it is near enough to the leader to matter.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pmhmm._compiled.kernels.nuts import N_STEPS
from pmhmm.bayes.evidence import (
    LARGEST_SE,
    MOST_DIVERGENT,
    EvidenceEstimate,
    enough_draws,
    estimate_evidence,
)
from pmhmm.bayes.modes import Mode
from pmhmm.bayes.prior_mass import WANTED_SE
from pmhmm.bayes.sampling import (
    MOST_CHAINS,
    WORTH_A_CHAIN,
    NutsOptions,
    Posterior,
    Sampler,
    check_room,
)
from pmhmm.support.errors import MAX_CELLS
from pmhmm.support.parallel import Workers, generator

_CHAINS = 4
_MOST_DRAWS = 20_000
_ROUGH_MASS = 0.15
# From a maximum only the step size needs tuning.
_TUNE, _TUNE_WITHOUT_CURVATURE = 40, 200
# Further behind than this, and than its error could explain, an order gets no second round.
_HOPELESS = np.log(100)
# Between these distances behind the leader, the error that is wanted grows to the largest allowed.
_BEHIND = 3.0, _HOPELESS
# A doubtful order keeps the others from being chosen unless it is this far behind.
OUT_OF_THE_RUNNING = np.log(10)
# An order's budget, in gradients for each draw of its first round: for a smaller error, for a
# doubt, and for a doubt that stands in the way of a choice.
_BUDGET, _BUDGET_IN_DOUBT, _BUDGET_FOR_A_CHOICE = 120, 250, 2500


class Settings(NamedTuple):
    """The sampler's, where None leaves it to the rounds. With `draws`, there is only one."""

    draws: int | None = None
    tune: int | None = None
    chains: int | None = None
    target_accept: float = 0.85

    def nuts(self, **defaults: int) -> NutsOptions:
        given = {name: value for name, value in self._asdict().items() if value is not None}
        return NutsOptions(**defaults | given)


class Precision(NamedTuple):
    """The error near the lead, the leader's draws, and the best log evidence of other orders.

    Only a goal that `decides` the order is worth the largest budget.
    """

    se: float = 0.03
    draws: int = 1000  # users go on to summarise them
    leader: float = -np.inf
    decides: bool = True


@dataclass(eq=False)
class SampledOrder:
    """One order. `nuts` has the draws that its chains are to reach."""

    target: Posterior
    settings: Settings
    rng: np.random.Generator
    nuts: NutsOptions = field(default_factory=NutsOptions)
    first_draws: int = 0
    modes: list[Mode] = field(default_factory=list)
    samplers: list[Sampler] = field(default_factory=list)
    mass_se: float = 0.0
    rough: bool = False
    estimate: EvidenceEstimate = field(init=False)

    def _begin(self) -> None:
        self.modes = self.target.modes(self.rng, 2 * MOST_CHAINS)
        curved = np.isfinite(self.modes[0].log_mass)
        due = softmax([mode.log_mass for mode in self.modes]) if curved else np.ones(1)
        worthy = int((due >= WORTH_A_CHAIN).sum())
        chains = self.settings.nuts(chains=int(np.clip(worthy, _CHAINS, MOST_CHAINS))).chains
        self.first_draws = -(-enough_draws(len(self.modes[0].metric.scale)) // chains)
        tune = _TUNE if curved else _TUNE_WITHOUT_CURVATURE
        if self.settings.draws is not None:
            tune = max(tune, min(self.settings.draws // 2, NutsOptions.tune))
        self.nuts = self.settings.nuts(draws=self.first_draws, tune=tune, chains=chains)
        counts = np.zeros(len(due))
        for chain, rng in enumerate(self.rng.spawn(chains)):
            counts[which := chain if chain < worthy else np.argmax(due * chains - counts)] += 1
            density = self.target.density(self.modes[which].point)
            self.samplers.append(sampler := Sampler(self.modes[which], density, rng))
            sampler.tune(density, self.nuts.tune, self.nuts.target_accept)
            sampler.reach(density, self.nuts.draws)

    def _go_on(self) -> None:
        drawn = len(self.samplers) * len(self.samplers[0].draws.places)
        if diverged := self.estimate.evidence.divergences > MOST_DIVERGENT * drawn:
            self.nuts = replace(self.nuts, target_accept=1 - (1 - self.nuts.target_accept) / 3)
        for sampler in self.samplers:
            density = self.target.density(sampler.template)
            sampler.retune(density, self.nuts.target_accept)
            if diverged:
                sampler.forget()
            sampler.reach(density, self.nuts.draws)

    def advance(self) -> None:
        # The prior's mass is rough until an order turns out to matter.
        if self.rough or not self.samplers:
            self.rough = not self.samplers and self.settings.draws is None
            self.mass_se = self.target.weigh(_ROUGH_MASS if self.rough else WANTED_SE)
        if self.samplers:
            self._go_on()
        else:
            self._begin()
        self.estimate = estimate_evidence(self.target.source(self.samplers), self.rng, self.modes)

    def _affordable(self, budget: int) -> int:
        """The draws that each chain could reach."""
        stats = np.concatenate([sampler.draws.stats for sampler in self.samplers])
        left = budget * self.first_draws - np.mean([sampler.spent for sampler in self.samplers])
        room = MAX_CELLS // (20 * self.nuts.chains * len(self.samplers[0].at))
        return min(self.nuts.draws + int(left / stats[:, N_STEPS].mean()), room, _MOST_DRAWS)

    def wants_more(self, goal: Precision) -> bool:
        """If so, it raises the draws to reach."""
        evidence, _, curable = self.estimate
        behind = np.nan_to_num(goal.leader - evidence.log_evidence - 2 * evidence.se, neginf=0.0)
        if self.settings.draws is not None or behind > _HOPELESS:
            return False
        doubtful = (curable or (self.rough and self.mass_se > 0)) and not evidence.reliable
        wanted = np.interp(behind, _BEHIND, (goal.se, LARGEST_SE))
        if not self.rough:  # draws cannot lower that part
            wanted = np.hypot(wanted, self.mass_se)
        in_the_way = goal.decides and behind <= OUT_OF_THE_RUNNING
        in_doubt = _BUDGET_FOR_A_CHOICE if in_the_way else _BUDGET_IN_DOUBT
        most = self._affordable(in_doubt if doubtful else _BUDGET)
        least = -(-goal.draws // self.nuts.chains) if behind <= 0 else 0
        if doubtful or evidence.se > wanted:
            growth = np.clip(np.nan_to_num((evidence.se / wanted) ** 2), 3 if doubtful else 2, 8)
            least = max(least, int(growth * self.nuts.draws))
        if min(least, most) < 1.3 * self.nuts.draws:
            return False
        self.nuts = replace(self.nuts, draws=min(least, most))
        return True


def _advanced(_: None, progress: SampledOrder) -> SampledOrder | Exception:
    try:
        progress.advance()
    except (ValueError, ArithmeticError) as error:
        return error
    return progress


def in_rounds(
    each: Mapping[int, Posterior],
    settings: Settings,
    goal: Precision,
    root: int,
    workers: Workers,
) -> dict[int, SampledOrder | Exception]:
    """One order that fails does not stop the rest."""
    check_room(settings.nuts(), sum(target.n_params for target in each.values()))
    waiting = {k: SampledOrder(each[k], settings, generator(root, "evidence", k)) for k in each}
    results: dict[int, SampledOrder | Exception] = {}
    while waiting:
        results |= zip(waiting, workers.map(_advanced, None, waiting.values()), strict=True)
        going = {k: result for k, result in results.items() if isinstance(result, SampledOrder)}
        estimates = (sampled.estimate.evidence for sampled in going.values())
        # A rough estimate must not make the others look hopeless.
        leader = np.fmax.reduce([goal.leader, *(e.log_evidence - 2 * e.se for e in estimates)])
        waiting = {
            k: sampled
            for k, sampled in going.items()
            if sampled.wants_more(goal._replace(leader=leader))
        }
    return results
