"""The fewest units that flip one gene's result: outcomes, linear prediction and search by refit."""
