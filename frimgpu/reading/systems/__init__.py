"""Systems of several stars: their descriptions, and each star's share of the input."""
