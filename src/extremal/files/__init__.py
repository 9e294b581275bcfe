"""Reading problem files, their data and saved results."""
