"""Use the solver with no daemon: compare methods, then save and draw a solution.

python examples/solver_library.py
"""

from dmactl import Aperture, CalibrationTable, Solver, User, plots

solver = Solver(Aperture(strips=8, elements_per_strip=16), CalibrationTable.ideal(16))
users = [User(range_m=0.4, theta_deg=angle, sinr_db=20) for angle in (-30, 10, 40)]

solutions = {method: solver.solve(users, method=method) for method in ("direct", "arlch", "lcph")}
for method, solution in solutions.items():
    print(
        f"{method}: {solution.radiated_power_mw:.4f} mW radiated, "
        f"{solution.gap_to_bound_db:.1f} dB above a fully digital array"
    )

solutions["direct"].save("solution.mat")
plots.near_field(solutions["direct"]).savefig("near-field.png")
