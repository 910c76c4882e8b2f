"""What was learnt about each stage, and the design matrices that it gives for any patients."""
