"""Readers of tables, meshes and equilibria, and writers of results."""
