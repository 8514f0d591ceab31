"""Speed, as ratios beside tuned peers in one run: `python -m benchmarks [name ...]`."""
