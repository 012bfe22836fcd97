"""What a `Solution` works out on first use."""
