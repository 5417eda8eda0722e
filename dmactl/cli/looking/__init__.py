"""Commands that look at the antenna: the live page, plots and the history."""
