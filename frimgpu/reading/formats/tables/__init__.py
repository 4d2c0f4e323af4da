"""Tables in text: from bytes to cells, from cells to blocks of numbers, and how to read those."""
