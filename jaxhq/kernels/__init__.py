"""Pure array functions. They know nothing of labels, files or devices.

JAX kernels expect 64-bit mode, which the engine switches on around each call.
"""
