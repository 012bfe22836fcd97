"""What users write and get: case files, tables, meshes, and results."""
