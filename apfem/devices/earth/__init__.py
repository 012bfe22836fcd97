"""The Earth at a date: its field, its ionosphere, and what instruments measure of that."""
