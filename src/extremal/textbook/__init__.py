"""Methods in exact arithmetic."""
