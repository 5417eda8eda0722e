"""The live page and `/metrics`, served over HTTP.

The server is one ordinary client of the daemon, however many browsers watch. `follower` keeps the
daemon's state, `frames` and `room` prepare it for browsers, and `app` has the routes.
"""
