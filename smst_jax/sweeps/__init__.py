"""A function on a grid or a list of parameter values, on all devices."""
