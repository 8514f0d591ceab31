"""Generated problems with known answers: `python -m stress`."""
