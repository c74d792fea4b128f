# From the repository's root: docker build -f containers/Dockerfile -t sewave .
FROM debian:trixie-slim

# Debian's own FEniCSx (DOLFINx 0.9, Open MPI), which exists for amd64 and arm64. Kernels are
# compiled on first use, for the CPU that runs them, so the image keeps gcc and holds no cache.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        python3-dolfinx-real python3-dolfinx python-is-python3 openmpi-bin libopenblas0-serial gcc \
        python3-scipy python3-matplotlib python3-meshio python3-h5py python3-threadpoolctl \
        python3-tqdm python3-netcdf4 \
        python3-pip python3-setuptools python3-pytest python3-pytest-timeout python3-pytest-xdist \
        python3-hypothesis \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /opt/sewave
COPY . .
# The home (for caches) and the results folder are open to any uid that --user may name.
RUN pip install --break-system-packages --no-cache-dir --no-index --no-build-isolation -e . \
    && python -m compileall -q sewave \
    && chmod -R a+rX . \
    && useradd --uid 1000 --no-create-home --home-dir /home/sewave sewave \
    && install -d -m 1777 /home/sewave results

# Open MPI: more ranks than cores, one node, and 4 MB a rank of Docker's 64 MB of /dev/shm.
# Containers may forbid reading another process's memory, which "cma" does.
ENV HOME=/home/sewave \
    PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe \
    OMPI_MCA_pml=ob1 \
    OMPI_MCA_btl=self,sm \
    OMPI_MCA_btl_sm_segment_size=4194304 \
    OMPI_MCA_smsc=^cma \
    OMPI_ALLOW_RUN_AS_ROOT=1 \
    OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1

USER sewave
CMD ["mpirun", "-n", "8", "python", "demos/nonlinear.py"]
