"""The equivariant observer of van Goor, Mahony, Hamel and Trumpf (Automatica 132, 2021)."""
