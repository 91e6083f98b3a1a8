"""Running kernels: tiles, memory, threads, devices and progress. It knows no estimator."""
