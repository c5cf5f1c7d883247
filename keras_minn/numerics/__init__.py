"""The linear algebra that all models share, in NumPy and SciPy: POD, ridge regression and kernel regression."""
