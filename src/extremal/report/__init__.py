"""A result shown as text, a plot, a table or a page."""
