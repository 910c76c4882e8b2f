"""The checks of a study's data. `design.design_notes` gives all that they find before solving."""
