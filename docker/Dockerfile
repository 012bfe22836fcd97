# Build from the top of the checkout: docker build -f docker/Dockerfile -t apfem .
ARG BASE=docker.io/library/debian:bookworm-slim
ARG MICROMAMBA=docker.io/mambaorg/micromamba:2

FROM ${MICROMAMBA} AS micromamba
FROM ${BASE}

ARG CERTIFICATES=/etc/ssl/certs/ca-certificates.crt
COPY --from=micromamba /bin/micromamba /usr/local/bin/micromamba
COPY --from=micromamba ${CERTIFICATES} ${CERTIFICATES}

# The sources come later, so that editing them does not repeat the install.
COPY run environment.yml pyproject.toml requirements.txt /opt/apfem/
COPY tools/environment.py /opt/apfem/tools/
RUN export MAMBA_ROOT_PREFIX=/tmp/mamba PIP_NO_CACHE_DIR=1 \
        MAMBA_SSL_VERIFY="$CERTIFICATES" PIP_CERT="$CERTIFICATES" \
    && /opt/apfem/run true \
    && rm -rf /tmp/mamba /root/.cache /opt/apfem/.envs/python* \
    && install -d -m 1777 /results /home/apfem
COPY . /opt/apfem

# Compiled forms and fonts are cached under HOME. It is open to every uid, so that
# --user can name the owner of the mounted folder.
ENV HOME=/home/apfem
USER 1000:1000
WORKDIR /results

ENTRYPOINT ["/opt/apfem/run"]
CMD ["mpirun", "-n", "2", "python", "/opt/apfem/demos/ap_sweep.py", "--output", "/results"]
