"""The linear model of logged values and the logistic model of detection, which both need only sums."""
