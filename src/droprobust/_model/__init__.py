"""The negative binomial model, its tests and their derivatives: arrays in, arrays out."""
