"""Solving an estimator's blocks: in full once, or from a warm start for many replicates."""
