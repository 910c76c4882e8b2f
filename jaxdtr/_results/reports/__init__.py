"""What is said about a fit: its summary, and the report for a clinician and a statistician."""
