"""Reads tables in text: from lines to cells, from cells to blocks of numbers, and on to arrays."""
