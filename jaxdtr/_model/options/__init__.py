"""What the user describes: stages, rates, priors, an estimator, and the settings of a fit."""
