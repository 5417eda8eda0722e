"""Calibrate the antenna, put the table in force, and compare what users measure.

The daemon needs an analyser, or `profile = "realistic"` under [backend].

python examples/calibrate_then_serve.py [ENDPOINT]
"""

import sys

from dmactl import Client, User

users = [User(range_m=0.8, theta_deg=angle, sinr_db=25) for angle in (-35, 20)]


def serve(client: Client, title: str) -> None:
    predicted_db = client.reconfigure(users).sinr_db.min()
    measured_db = client.measure().measured_sinr_db.min()
    print(f"{title}: worst user predicted {predicted_db:.1f} dB, measured {measured_db:.1f} dB")


with Client(*sys.argv[1:], name="calibrate") as client, client.lease("calibrate"):
    serve(client, "Before")
    client.measure_calibration()
    table = client.fit_calibration()
    table.save("fitted-table.npz")
    client.load_table(table)
    serve(client, "After")
