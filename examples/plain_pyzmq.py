"""Talk to the socket with nothing but pyzmq: make a change, and see its event.

python examples/plain_pyzmq.py [ENDPOINT]
"""

import sys

import zmq

context = zmq.Context()
context.linger, context.rcvtimeo = 0, 60_000  # or a missing daemon would hang this for ever
commands, events = context.socket(zmq.REQ), context.socket(zmq.SUB)


def call(method: str, **params: object) -> dict:
    commands.send_json({"jsonrpc": "2.0", "id": 1, "method": method, "params": params})
    reply = commands.recv_json()
    if "error" in reply:
        sys.exit(reply["error"]["message"])
    return reply["result"]


commands.connect(sys.argv[1] if sys.argv[1:] else "tcp://127.0.0.1:5570")
events.connect(call("status")["events"])
events.subscribe(b"")
events.recv_json()  # the daemon greets each subscriber; from here on nothing is missed

solution = call("reconfigure", users=[{"range_m": 1.0, "theta_deg": 20, "sinr_db": 25}])
print(f"Generation {solution['generation']}: predicted {solution['sinr_db'][0]:.1f} dB")

while (event := events.recv_json())["kind"] != "applied":
    pass
precoders = event["precoders"]
print(f"Strip 0 sends {complex(precoders['re'][0][0], precoders['im'][0][0]):.4f} √mW")
context.destroy()
