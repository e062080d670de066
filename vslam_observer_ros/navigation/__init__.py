"""The one owner of the position on the Earth, its uncertainty and its health."""
