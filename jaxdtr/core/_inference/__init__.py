"""The kernels behind questions asked of a fit: risks, values, profiles and forecasts."""
