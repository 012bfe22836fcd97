# The FEniCS project's own builds, with all that apfem needs. ./run makes this by itself; or:
#   conda env create -f environment.yml && conda activate apfem && pip install .
name: apfem
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - mpich
  - libblas=*=*openblas
  - c-compiler
  - pip
  - cffi>=1.16
  - h5py>=3.12
  - matplotlib-base>=3.9
  - netcdf4>=1.7.2
  - numpy>=2.0.1
  - pyamg>=5.3
  - pydantic>=2.7
  - rich>=13
  - scipy>=1.13.1
  - shapely>=2.1
  - tomli-w>=1
  - typer>=0.16
  - xarray>=2025.8
