"""The samples and the models of every sensor but the camera."""
