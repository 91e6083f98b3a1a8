"""Files as people save them, read into a DataFrame."""

from jaxhq.io.reader import read

__all__ = ["read"]
