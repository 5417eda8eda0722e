"""The convex programs inside the paper's methods: exact small forms, and cvxpy's literal ones."""
