"""Where the equation is posed: grids, their maps, and imported meshes."""
