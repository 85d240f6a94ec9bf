"""What the estimators share: structure, scaling, starts, iteration, covariance and `Fit`."""
