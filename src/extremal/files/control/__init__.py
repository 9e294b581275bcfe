"""From trees to a control problem, whose coefficients may depend on t."""
