# Build from the top of the checkout: docker build -f docker/Dockerfile -t apfem .
FROM dolfinx/dolfinx:v0.11.0

# ./run adds what the base image lacks and keeps its PYTHONPATH, which is how DOLFINx is found.
# The sources come later, so that editing them does not repeat the install.
COPY run pyproject.toml /opt/apfem/
COPY tools /opt/apfem/tools
RUN PIP_NO_CACHE_DIR=1 /opt/apfem/run true && install -d -m 1777 /results /home/apfem
COPY . /opt/apfem

# Compiled forms and fonts are cached under HOME. It is open to every uid, so that
# --user can name the owner of the mounted folder.
ENV HOME=/home/apfem
USER 1000:1000
WORKDIR /results

ENTRYPOINT ["/opt/apfem/run"]
CMD ["mpirun", "-n", "2", "python", "/opt/apfem/demos/ap_sweep.py", "--output", "/results"]
