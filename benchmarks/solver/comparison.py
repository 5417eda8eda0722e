"""Power against time, for dmactl's methods and their peers."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from benchmarks.report import print_table
from benchmarks.solver.peers import lbfgs_power_mw, numpy_precoder
from benchmarks.solver.scenes import geometric_mean, paper_users, timed, warm_solver
from dmactl import Amplifiers, Aperture
from dmactl.beamforming.precoding.min_power import solve_precoder

_SCENES_FOR_SLOW_RUNS = 8


def _score(scenes, power_of, states=256):
    """Geometric mean of power over the best known, the worst such ratio, and the median time."""
    power_of(scenes[0].users)
    runs = [timed(power_of, scene.users) for scene in scenes]
    ratios = [mw / scene.best_known_mw(states) for scene, (mw, _) in zip(scenes, runs, strict=True)]
    return geometric_mean(ratios), max(ratios), float(np.median([ms for _, ms in runs]))


def _aperture(suite):
    return next(iter(suite.values()))[0].aperture


def _headers(suite):
    return ["Users", *suite]


def _solving(solver, **options):
    return lambda users: solver.solve(users, **options).radiated_power_mw


def methods(suite):
    aperture = _aperture(suite)
    solver = warm_solver(aperture)

    def lbfgs(precoder):
        return lambda users: lbfgs_power_mw(aperture, users, 256, precoder)

    runners = {
        "direct": _solving(solver),
        "direct, `budget_ms` 10": _solving(solver, budget_ms=10),
        "direct, `budget_ms` 100": _solving(solver, budget_ms=100),
        "L-BFGS, NumPy precoder": lbfgs(numpy_precoder),
        "L-BFGS, dmactl's precoder": lbfgs(solve_precoder),
        "ARLCH, continuous weights": _solving(solver, method="arlch", quantize=False),
        "ARLCH, 256 states": _solving(solver, method="arlch"),
    }
    curves = {
        count: {name: _score(scenes, run) for name, run in runners.items()}
        for count, scenes in suite.items()
    }
    rows = [
        [name, *(f"{c[name][0]:.3f} in {c[name][2]:.3g} ms" for c in curves.values())]
        for name in runners
    ]
    rows += [
        [f"direct is faster than {name} by"]
        + [f"{c[name][2] / c['direct'][2]:.1f}" for c in curves.values()]
        for name in runners
        if name.startswith("L-BFGS")
    ]
    print_table("Power over the best known, and median time", _headers(suite), rows)
    return curves


def plot(curves, path):
    figure = Figure(figsize=(11, 4), layout="constrained", dpi=120)
    panels = figure.subplots(1, len(curves), sharex=True, sharey=True)
    peers = [("s", "#D55E00"), ("D", "#E69F00"), ("^", "#009E73"), ("v", "#000000")]
    for axes, (count, scores) in zip(panels, curves.items(), strict=True):
        ours = np.array([score for name, score in scores.items() if name.startswith("direct")])
        axes.plot(ours[:, 2], ours[:, 0], "o-", color="#0072B2", label="direct; with a budget")
        others = [name for name in scores if not name.startswith("direct")]
        for name, (marker, colour) in zip(others, peers, strict=True):
            axes.plot(scores[name][2], scores[name][0], marker, color=colour, label=name)
        axes.set(xscale="log", xlabel="Median time (ms)", title=f"{count} user{'s' * (count > 1)}")
        axes.set_yscale("function", functions=(_stretched, lambda y: np.sinh(y) / 100 + 1))
        axes.set_yticks([0.99, 1, 1.01, 1.03, 1.1, 1.3, 2, 4])
        axes.yaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("Radiated power / best known")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)


def _stretched(ratio):
    return np.arcsinh((ratio - 1) * 100)


def budget(suite):
    rows = []
    for states in (256, 16, 2):
        solver = warm_solver(_aperture(suite), states)
        for options, count in (({}, None), ({"budget_ms": 1000}, _SCENES_FOR_SLOW_RUNS)):
            run = _solving(solver, **options)
            scores = [_score(scenes[:count], run, states) for scenes in suite.values()]
            label = f"{states} states" + ", `budget_ms` 1000" * bool(options)
            rows.append([label, *("{:.4f} ({:.4f}) in {:.1f} ms".format(*s) for s in scores)])
    print_table("Power over the best known (worst scene), and median time", _headers(suite), rows)


def literal(suite):
    rows = []
    for elements, count in ((2, 2), (4, 1), (4, 2), (8, 1)):
        aperture = Aperture(strips=4, elements_per_strip=elements)
        users = paper_users(aperture, count, np.random.default_rng(1))
        solver, options = warm_solver(aperture), {"method": "arlch", "quantize": False}
        solver.solve(users, **options)
        fast, fast_ms = timed(solver.solve, users, **options)
        slow, slow_ms = timed(solver.solve, users, engine="cvxpy", **options)
        ratio = fast.radiated_power_mw / slow.radiated_power_mw
        times = [f"{slow_ms / 1e3:.3g}", f"{fast_ms:.3g}", f"{slow_ms / fast_ms:,.0f}"]
        rows.append([4 * elements, count, *times, f"{ratio:.4f}"])
    headers = ["Elements", "Users", "`cvxpy`, s", "`fast`, ms", "Speed-up", "Power, fast / cvxpy"]
    print_table("ARLCH on the paper's programs as written, and reduced", headers, rows)


def _track(solver, users, seed):
    """For each of 500 steps of 0.2°: tracked power over a fresh solve's, and the time."""
    angles = np.array([user.theta_deg for user in users])
    steps = np.random.default_rng(seed).choice([-0.2, 0.2], len(users))
    states = None
    for _ in range(500):
        steps = np.where(np.abs(angles + steps) > 85, -steps, steps)
        angles += steps
        moved = [u.model_copy(update={"theta_deg": a}) for u, a in zip(users, angles, strict=True)]
        tracked, took_ms = timed(solver.solve, moved, track=True, start=states)
        states = tracked.states
        yield tracked.radiated_power_mw / solver.solve(moved).radiated_power_mw, took_ms


def tracking(suite):
    solver, rows = warm_solver(_aperture(suite)), []
    for count, scenes in suite.items():
        runs = np.array([list(_track(solver, s.users, seed)) for seed, s in enumerate(scenes[:5])])
        ratios, times_ms = runs[..., 0], runs[..., 1]
        means = geometric_mean(ratios), geometric_mean(ratios[:, -50:]), ratios.max()
        timing = (f"{ms:.2f}" for ms in np.percentile(times_ms, [50, 99]))
        rows.append([count, *timing, *(f"{x:.3f}" for x in means), f"{(ratios > 1.03).mean():.1%}"])
    headers = ["Users", "Median ms", "99th percentile ms", "Power over fresh", "Last 50 steps"]
    print_table("Tracking", [*headers, "Worst step", "Steps over 1.03"], rows)


def constraints(suite):
    aperture, rows = _aperture(suite), []
    free = warm_solver(aperture)

    def limited(scene):
        drive_mw = aperture.drive_power_mw(free.solve(scene.users).precoders)
        limits = Amplifiers(max_chain_drive_mw=0.9 * drive_mw.mean())
        return warm_solver(aperture, amplifiers=limits), scene.users

    def uncertain(**keys):
        return lambda scene: (free, [u.model_copy(update=keys) for u in scene.users])

    cases = {
        "Each chain limited to 0.9 of the free mean drive": limited,
        "`position_error_m` 0.001": uncertain(position_error_m=0.001),
        "`channel_error_db` -55": uncertain(channel_error_db=-55),
    }
    for name, prepare in cases.items():
        cells = []
        for scenes in suite.values():
            costs_db, times_ms = [], []
            for scene in scenes[:_SCENES_FOR_SLOW_RUNS]:
                solver, users = prepare(scene)
                solution, took_ms = timed(solver.solve, users, best_effort=True)
                times_ms.append(took_ms)
                if not solution.best_effort:
                    free_mw = free.solve(scene.users).radiated_power_mw
                    costs_db.append(10 * np.log10(solution.radiated_power_mw / free_mw))
            cost = f"{np.median(costs_db):+.2f} dB" if costs_db else "-"
            cells.append(
                f"{len(costs_db)} of {len(times_ms)}, {cost}, {np.median(times_ms):.0f} ms"
            )
        rows.append([name, *cells])
    print_table("Scenes served in full, median added power, median time", _headers(suite), rows)
