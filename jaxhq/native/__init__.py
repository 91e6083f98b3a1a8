"""The optional CPU back end: the C++ kernels in `cpp/`, and the code that calls them."""
