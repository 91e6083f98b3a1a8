"""Files as people save them, read into a DataFrame."""

from jaxhq.data.files.reader import read

__all__ = ["read"]
