"""Questions asked of a solved analysis."""
