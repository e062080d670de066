"""The paper's circle, and rendered flights with their truth."""
