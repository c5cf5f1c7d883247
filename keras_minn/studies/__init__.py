"""From a surrogate to a decision: what matters, the best design, the chance of failure, and calibration."""
