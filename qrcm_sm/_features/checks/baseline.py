"""What the checks compare: the sample's ranks, and the model that replicates come from."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._correction.by_simulation import Simulation
from ..._correction.driver import Draws
from ..._correction.matching import Matcher
from ..._fit.ranks import Ranks
from ..._fit.replicates import draw_seed
from ..._fitted.analysis import Analysis
from ..._simulate import FollowUp, Simulator
from ..._solver.absorbing import objective_for
from ..._solver.newton import newton
from ..._solver.objective import Objective, Point
from ..._solver.threads import serial_blas, thread_count
from ..dynamics import DynamicProblem, DynamicSimulator, ForwardMatcher, with_initial_condition

_CORRECTION_REPS = 32


def fitted_simulator(analysis: Analysis) -> Simulator:
    """Return a model without lags of the response as one to draw from, just as it was fitted."""
    setup, fit = analysis.setup, analysis.fit
    problem, eta = setup.prepared.problem, setup.prepared.eta(fit.params)
    censor = FollowUp.of(problem, eta) if analysis.spec.limits_unknown else setup.prepared.recording
    return Simulator(problem.layout, eta, fit.dependence, setup.sample.gaps, censor)


def simulator_of(
    analysis: Analysis, rng: np.random.Generator, n_jobs: int | None, corrected: bool
) -> Simulator | DynamicSimulator:
    """Return the fitted model as one to draw from. A dynamic panel is always `corrected`."""
    setup, fit = analysis.setup, analysis.fit
    if analysis.spec.dynamic:
        return _forwards(analysis, draw_seed(rng), n_jobs)
    simulator, seed = fitted_simulator(analysis), draw_seed(rng) if corrected else 0
    if not corrected or fit.bias_correction == Simulation.name or analysis.spec.kind.no_bias:
        return simulator
    point, start = free_point(analysis), fit.dependence
    match = Matcher.of(setup, point, start, Draws(_CORRECTION_REPS, seed, n_jobs)).solve()
    eta, params = np.split(match.values, [len(point.eta)])
    return replace(simulator, eta=eta, dependence=start.with_params(params))


def _forwards(analysis: Analysis, seed: int, n_jobs: int | None) -> DynamicSimulator:
    fit, twin = analysis.fit, with_initial_condition(analysis.setup)
    source, params = DynamicProblem.of(twin), fit.drawn_from if twin.spec.panel else fit.params
    if params is None:
        start = twin.prepared.start
        point = newton(Objective(source.problem), start.eta, start.alpha).point
        eta = ForwardMatcher(source, point, Draws(_CORRECTION_REPS, seed, n_jobs)).solve().values
    else:
        eta = twin.prepared.eta(params)
    return DynamicSimulator(source, eta, DynamicProblem.of(analysis.setup), free_point(analysis))


@serial_blas()
def free_point(analysis: Analysis) -> Point:
    """Return the solution before any correction or constraint, as a replicate's is."""
    plain, prepared = analysis.fit.uncorrected or analysis.fit, analysis.setup.prepared
    psi = None if plain.absorbed is None else plain.absorbed / prepared.start.unit
    objective = objective_for(replace(prepared.problem, psi=psi), thread_count(None))
    values = prepared.solver_values(plain.params, plain.effects)
    if plain.constraints and (found := newton(objective, *values)).converged:
        return found.point
    return objective.at(*values, 1e-9, plain.smoothing)


def free_ranks(analysis: Analysis) -> Ranks:
    """Return the ranks at that solution."""
    plain, setup = analysis.fit.uncorrected or analysis.fit, analysis.setup
    if plain.constraints or setup.spec.censored:
        return Ranks.at(setup.prepared.problem, free_point(analysis))
    assert plain.u is not None
    return Ranks(plain.u[setup.sample.order], plain.v)
