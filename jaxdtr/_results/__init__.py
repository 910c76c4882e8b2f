"""What users hold, read and store."""
