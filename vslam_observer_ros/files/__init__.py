"""Reading what people save, and writing files whole."""
