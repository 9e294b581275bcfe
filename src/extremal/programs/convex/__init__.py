"""The methods for programs in which a local optimum is global."""
