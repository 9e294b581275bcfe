"""What least time and the peak share: the least of a linear output as a function of the final time."""
