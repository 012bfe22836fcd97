"""File formats of which there may be several: each file here has a `TableFormat` or an `Output`."""
