"""Read problems. `problem_file` starts the work: keys, data and names, then `syntax`, then `algebra` or `control`."""
