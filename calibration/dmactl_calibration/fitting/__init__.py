"""From raw readings to a table that predicts the antenna. `fit.fit_table` is the way in."""
