"""From the arguments of a fit to the arrays that its test is given."""
