"""XPP's `.ode` files (Ermentrout, *Simulating, Analyzing, and Animating Dynamical Systems*)."""
