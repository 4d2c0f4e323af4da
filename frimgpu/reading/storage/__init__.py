"""Arrays that stay in their files until needed, and what a file says about them."""
