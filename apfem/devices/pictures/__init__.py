"""Pictures as space physicists draw them."""
