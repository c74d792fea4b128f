# conda env create -f containers/environment.yml && conda activate sewave && pip install .
name: sewave
channels:
  - conda-forge
dependencies:
  - python>=3.10
  - fenics-dolfinx>=0.9,<0.12
  - petsc=*=*real*
  - petsc4py
  - mpich
  - mpi4py
  - c-compiler
  - numpy
  - scipy
  - matplotlib-base
  - meshio
  - h5py
  - threadpoolctl
  - tqdm
  - netcdf4
  - slepc4py
  - pip
