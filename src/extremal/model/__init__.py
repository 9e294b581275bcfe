"""Sets, functions, systems, problems, results and errors: the floor that all else stands on."""
