"""The numbers of a problem: inline, in tables, or in the files of NumPy and MATLAB."""
