"""Reads slopes in the forms that users have, and turns them into radians in frimgpu's order."""
