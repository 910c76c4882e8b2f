"""The paper's analyses, and the figures that it printed."""
