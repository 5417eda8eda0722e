"""From users and targets to states and precoders. No I/O.

`solver.Solver` is the way in. It checks a request and builds a `Task`; `planning` runs one of the
`methods` on it and fits the answer to the limits. The default method drives `search`, whose inner
loops are the compiled `kernels`; the paper's methods solve the convex `programs`. All of them get
the precoders for a pattern from `precoding`.
"""
