"""Rotations, poses, camera models and geodesy. ``T_a_b`` maps coordinates in b to a."""
