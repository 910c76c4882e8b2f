"""Each estimator, as a few blocks of estimating equations."""
