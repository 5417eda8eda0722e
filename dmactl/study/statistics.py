"""Means and paired ratios, with bootstrap intervals.

A few users near the horizon, or near each other, dominate a mean. Geometric means of ratios
within each trial are far steadier.
"""

from itertools import permutations

import numpy as np

from dmactl.model.schema import Reals
from dmactl.study import coupling
from dmactl.study.results import Results, Row

_RESAMPLES = 1000
_BATCH = 20  # resamples held at once
_QUANTILES = (0.025, 0.975)


def summary_rows(results: Results) -> list[Row]:
    """For each value and method, over the trials that the method solved."""
    rows = []
    for value, records in results.records.items():
        radiated, drive, bound = (
            results.column(value, name)
            for name in ("radiated_power_mw", "drive_power_mw", "digital_bound_mw")
        )
        estimates = {
            "mean_radiated_mw": mean(radiated),
            "geomean_radiated_mw": geometric_mean(radiated),
            "geomean_over_digital": geometric_mean(radiated / bound),
            "geomean_drive_mw": geometric_mean(drive),
            "geomean_drive_over_radiated": geometric_mean(drive / radiated),
        }
        if results.settings.study == "coupling":
            sinr_db, ignoring, its_drive = (
                results.column(value, name) for name in coupling.COLUMNS
            )
            estimates |= {
                "mean_ignoring_worst_sinr_db": mean(sinr_db),
                "geomean_ignoring_radiated_mw": geometric_mean(ignoring),
                "geomean_ignoring_drive_mw": geometric_mean(its_drive),
                "geomean_ignoring_over_digital": geometric_mean(ignoring / bound),
                "geomean_ignoring_over_knowing": geometric_mean(ignoring / radiated),
            }
        for index, method in enumerate(results.settings.methods):
            statuses = [record["outcomes"][method]["status"] for record in records]
            counts = {
                "trials": len(records),
                "solved": statuses.count("ok"),
                "infeasible": statuses.count("infeasible"),
                "failed": statuses.count("failed"),
            }
            median = {"median_radiated_mw": _median(radiated[:, index])}
            rows.append(
                results.key(value) | {"method": method} | counts | median | _cells(estimates, index)
            )
    return rows


def ratio_rows(results: Results) -> list[Row]:
    """Radiated power of each method over each other's, on the trials that both solved."""
    methods = results.settings.methods
    pairs = list(permutations(range(len(methods)), 2))
    rows = []
    for value in results.records if pairs else ():
        radiated = results.column(value, "radiated_power_mw")
        above, below = (radiated[:, list(side)] for side in zip(*pairs, strict=True))
        ratios = above / below
        estimates = {
            "ratio_of_means": ratio_of_sums(above, below),
            "geomean_ratio": geometric_mean(ratios),
        }
        for index, (method, reference) in enumerate(pairs):
            paired = {
                "method": methods[method],
                "reference": methods[reference],
                "pairs": int(np.isfinite(ratios[:, index]).sum()),
                "method_lower": int((ratios[:, index] < 1 - 1e-6).sum()),
                "median_ratio": _median(ratios[:, index]),
            }
            rows.append(results.key(value) | paired | _cells(estimates, index))
    return rows


def timing_rows(results: Results) -> list[Row]:
    """Kept apart from the rest, which a rerun reproduces exactly."""
    return [
        results.key(value) | {"method": method, "median_cpu_ms": _median(times_ms)}
        for value in results.records
        for method, times_ms in zip(
            results.settings.methods, results.column(value, "cpu_ms").T, strict=True
        )
    ]


def mean(samples: Reals) -> Reals:
    return ratio_of_sums(samples, np.ones_like(samples))


def geometric_mean(samples: Reals) -> Reals:
    return np.exp(mean(np.log(samples)))


def ratio_of_sums(above: Reals, below: Reals) -> Reals:
    """Estimate, low and high for each column of `[trial][column]`, without trials that have a NaN.

    The interval is the 95 % percentile bootstrap's, from whole trials, so pairs stay together.
    """
    known = np.isfinite(above) & np.isfinite(below)
    above, below = np.where(known, above, 0), np.where(known, below, 0)
    estimates = np.full((3, above.shape[1]), np.nan)
    spread = known.sum(axis=0) > 1
    with np.errstate(invalid="ignore"):
        estimates[0] = above.sum(axis=0) / below.sum(axis=0)
        if spread.any():
            # SciPy's bootstrap draws other samples, and gives NaN if one has no solved trial.
            generator, trials = np.random.default_rng(0), len(above)
            resampled = []
            for _ in range(_RESAMPLES // _BATCH):
                counts = generator.multinomial(trials, np.full(trials, 1 / trials), _BATCH)
                resampled.append((counts @ above) / (counts @ below))
            estimates[1:, spread] = np.nanquantile(np.vstack(resampled)[:, spread], _QUANTILES, 0)
    return estimates


def _median(samples: Reals) -> float:
    known = samples[np.isfinite(samples)]
    return float(np.median(known)) if len(known) else np.nan


def _cells(estimates: dict[str, Reals], index: int) -> Row:
    return {
        name + suffix: float(cell)
        for name, columns in estimates.items()
        for suffix, cell in zip(("", "_low", "_high"), columns[:, index], strict=True)
    }
