"""PyMC's own samplers, timed and counted like the others.

Chains run one after another in this process, where their evaluations and failed solves can be counted.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pmleak.errors import PmleakError
from pmleak.samplers.arguments import check_continuous, impossible_start, number_between, one_of, whole_number
from pmleak.samplers.cache import announce_compiling
from pmleak.samplers.progress import progress_bar


def pymc_nuts(
    model: pm.Model,
    *,
    random_seed: int,
    progressbar: bool,
    draws: int = 2000,
    tune: int = 1000,
    chains: int = 4,
    target_accept: float = 0.9,
    max_treedepth: int = 10,
    init: str = "jitter+adapt_diag",
) -> xr.DataTree:
    """Run PyMC's NUTS, whose tree building is in Python."""
    check_continuous(model, "pymc-nuts")
    nuts = {
        "target_accept": number_between("target_accept", target_accept, 0, 1),
        "max_treedepth": whole_number("max_treedepth", max_treedepth),
    }
    one_of("init", init, ["jitter+adapt_diag", "adapt_diag", "jitter+adapt_full", "adapt_full"])
    lengths = {"draws": draws, "tune": tune, "chains": chains}
    idata = _run_steps(
        model, "PyMC's NUTS", lengths, random_seed, progressbar, lambda: {"init": init, "nuts": nuts}
    )
    idata.posterior.attrs["gradient_evaluations"] = idata.posterior.attrs["density_evaluations"]
    return idata


def demetropolisz(
    model: pm.Model,
    *,
    random_seed: int,
    progressbar: bool,
    draws: int = 20_000,
    tune: int = 10_000,
    chains: int = 4,
    adapt: str = "scaling",
    scaling: float = 0.001,
    lamb: float | None = None,
    tune_drop_fraction: float = 0.9,
) -> xr.DataTree:
    """Run `pymc.DEMetropolisZ`. `adapt` is what that class calls ``tune``."""
    check_continuous(model, "demetropolisz")
    one_of("adapt", adapt, ["scaling", "lambda"])
    settings = {
        "tune": adapt,
        "scaling": number_between("scaling", scaling, 0),
        "lamb": None if lamb is None else number_between("lamb", lamb, 0),
        "tune_drop_fraction": number_between("tune_drop_fraction", tune_drop_fraction, 0, 1),
    }
    lengths = {"draws": draws, "tune": tune, "chains": chains}

    def arguments() -> dict[str, Any]:
        return {"step": pm.DEMetropolisZ(model=model, **settings)}

    return _run_steps(model, "DEMetropolisZ", lengths, random_seed, progressbar, arguments)


@dataclass
class _Meter:
    """Sorts the time between PyMC's callbacks into compilation, tuning and sampling."""

    advance: Callable[[float], None]
    last: float = field(default_factory=perf_counter)
    seconds: dict[str, float] = field(
        default_factory=lambda: {"compile_time": 0.0, "tuning_time": 0.0, "sampling_time": 0.0}
    )
    steps: int = 0
    kept: int = 0
    evaluations: int = 0

    def __call__(self, trace: Any, draw: Any) -> None:
        # Numba compiles during the first draw.
        phase = "compile_time" if draw.draw_idx == 0 else "tuning_time" if draw.tuning else "sampling_time"
        before, self.last = self.last, perf_counter()
        self.seconds[phase] += self.last - before
        self.steps += 1
        self.kept += not draw.tuning
        # NUTS starts each tree with one more gradient. Metropolis evaluates the new point and the old.
        self.evaluations += int(draw.stats[0].get("tree_size", 1)) + 1
        if self.steps % 50 == 0:
            self.advance(self.steps)


def _run_steps(
    model: pm.Model, label: str, lengths: dict[str, int], seed: int, show: bool, arguments: Callable[[], dict]
) -> xr.DataTree:
    if show:
        announce_compiling()
    total = lengths["chains"] * (lengths["tune"] + lengths["draws"])
    with progress_bar(f"Sampling with {label}", total, show) as advance, _quietly():
        meter = _Meter(advance)
        try:
            idata = pm.sample(
                **lengths,
                **arguments(),
                model=model,
                nuts_sampler="pymc",
                cores=1,
                random_seed=seed,
                callback=meter,
                quiet=True,
                compute_convergence_checks=False,
            )
        except pm.exceptions.SamplingError as error:
            raise (
                PmleakError(f"{label} stopped: {error}") if meter.steps else impossible_start(model)
            ) from error
        except ValueError:
            if 0 < meter.steps < total and not meter.kept:  # PyMC's answer to Ctrl-C during tuning
                raise KeyboardInterrupt from None
            raise
        advance(meter.steps)
    idata.posterior.attrs.update(
        meter.seconds,
        density_evaluations=meter.evaluations,
        gradient_evaluations=0,
        interrupted=meter.steps < total,
    )
    return idata


def smc(
    model: pm.Model,
    *,
    random_seed: int,
    progressbar: bool,
    draws: int = 2000,
    chains: int = 4,
    kernel: str = "IMH",
    threshold: float = 0.5,
    correlation_threshold: float = 0.01,
) -> xr.DataTree:
    """Run `pymc.sample_smc` with `draws` particles. Stages before the last count as tuning."""
    one_of("kernel", kernel, ["IMH", "MH"])
    settings = {
        "threshold": number_between("threshold", threshold, 0, 1),
        "correlation_threshold": number_between("correlation_threshold", correlation_threshold, 0, 1),
    }
    costs: dict[str, float] = {"tuning_time": 0, "sampling_time": 0, "density_evaluations": 0}
    evidence: list[float] = []

    class Metered(getattr(pm.smc, kernel)):  # type: ignore[misc]
        likelihood_logp_func: Callable

        def _initialize_kernel(self) -> None:
            likelihood = self.likelihood_logp_func

            def counted(point: np.ndarray) -> float:
                costs["density_evaluations"] += 1
                value = float(likelihood(point))
                # PyMC lets one NaN spoil every weight, and 0 * -inf is NaN too.
                return value if np.isfinite(value) else -1e300

            counted.copy = likelihood.copy  # type: ignore[attr-defined]  # PyMC copies it for the next chain.
            self.likelihood_logp_func = counted
            super()._initialize_kernel()
            if np.all(self.likelihood_logp == -1e300):
                raise impossible_start(model)

        def step(self) -> dict:
            began = perf_counter()
            stats = super().step()
            costs["tuning_time" if self.beta < 1 else "sampling_time"] += perf_counter() - began
            if self.beta == 1:
                evidence.append(self.log_marginal_likelihood)
                advance(len(evidence))
            return stats

    if progressbar:
        announce_compiling()
    began = perf_counter()
    with progress_bar("Sampling with SMC", chains, progressbar) as advance, _quietly():
        try:
            idata = pm.sample_smc(
                draws,
                Metered,
                model=model,
                chains=chains,
                cores=1,
                random_seed=random_seed,
                progressbar=False,
                compute_convergence_checks=False,
                **settings,
            )
        except (NotImplementedError, ValueError, np.linalg.LinAlgError) as error:
            raise PmleakError(f"SMC stopped: {error}. It needs proper priors and enough draws.") from error
    compile_time = perf_counter() - began - costs["tuning_time"] - costs["sampling_time"]
    idata.posterior.attrs.update(costs, compile_time=compile_time, gradient_evaluations=0)
    # PyMC's statistics by stage are ragged, which netCDF cannot hold.
    idata["sample_stats"] = xr.Dataset({"log_marginal_likelihood": ("chain", evidence)})
    return idata


@contextmanager
def _quietly() -> Iterator[None]:
    """Silence PyMC's log, and the overflows of proposals that are about to be rejected."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        logger.setLevel(level)
