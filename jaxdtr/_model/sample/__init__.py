"""From the user's table to coded columns, and to who is in each stage."""
