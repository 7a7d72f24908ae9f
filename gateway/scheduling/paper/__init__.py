"""The algorithms of arXiv 2508.06133: the fit test, and the solvers that pick a batch."""
