"""Data that change within a cell or a facet, where a Gauss rule would miss them."""
