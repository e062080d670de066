"""One estimator for each set of sensors. All but the paper's are built on the filter."""
