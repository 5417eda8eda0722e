"""The paper's experiments, on its antenna or on yours, as `dmactl study` runs them.

`catalogue` lists the studies. `runner` solves their `trials`, here or on a cluster, and keeps each
in a results `folder`. `report` makes tables and figures from that. No daemon is involved.
"""
