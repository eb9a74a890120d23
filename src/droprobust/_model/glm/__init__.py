"""The negative binomial GLM: likelihood, solver, dispersions and tests."""
