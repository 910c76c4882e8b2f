"""What was learnt about each stage, and the matrices that this makes of any patients."""
