"""The run of a recording, and the folder of results that it gives."""
