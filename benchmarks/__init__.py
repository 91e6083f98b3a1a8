"""Speed, memory and coverage. Run each from the top folder, as `python -m benchmarks.speed`."""
