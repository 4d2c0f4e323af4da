"""Learns the turbulence's profile and winds from several stars' slopes."""
