# The stack that `make` installs when it finds no FEniCSx. To use it by hand:
#   conda env create -f containers/environment.yml && conda activate sewave && pip install .
name: sewave
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=3.25.*=real*
  - petsc4py=3.25
  - slepc4py=3.25
  - mpich=5.0
  - mpi4py=4.1
  - libblas=*=*openblas
  - c-compiler=2.0
  - numpy=2.5
  - scipy=1.18
  - matplotlib-base=3.11
  - meshio=5.3
  - h5py=3.16
  - netcdf4=1.7
  - threadpoolctl=3
  - tqdm=4
  - pip
variables:
  # With MPICH's default transport, UCX, a mesh that is spread over two hosts hangs.
  MPIR_CVAR_CH4_NETMOD: ofi
