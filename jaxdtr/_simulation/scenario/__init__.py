"""A design to simulate from, and drawing its data sets on the device or on the host."""
