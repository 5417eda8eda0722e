"""Commands to get started: `demo`, `init`, `check` and `serve`."""
