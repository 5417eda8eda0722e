"""From users and targets to states and precoders. No I/O; `solver.Solver` is the way in."""
