"""From trees to the model's functions and constraints."""
