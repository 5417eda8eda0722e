"""Keep a beam on a user who walks past, while a second user stands still.

python examples/track_user.py [ENDPOINT]
"""

import sys

import numpy as np

from dmactl import Client, User

desk = User(name="desk", range_m=0.8, theta_deg=45, sinr_db=20)

with Client(*sys.argv[1:], name="track_user") as client, client.lease("track_user"):
    for step, x_m in enumerate(np.linspace(-0.5, 0.2, 15)):
        walker = User(name="walker", position_m=(x_m, 0, 0.7), sinr_db=20)
        # Tracking starts from the pattern in force, which is quicker than solving afresh.
        solution = client.reconfigure([walker, desk], track=step > 0)
        print(
            f"x {x_m:+.2f} m: predicted {solution.sinr_db[0]:.1f} dB, "
            f"{solution.radiated_power_mw:.4f} mW radiated"
        )
    client.safe()
