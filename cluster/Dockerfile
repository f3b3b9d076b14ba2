# From the checkout: docker build -f cluster/Dockerfile -t pwse-refine .
FROM python:3.11-slim

# KubeRay's health probes call wget.
RUN apt-get update && apt-get install -y --no-install-recommends wget && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml README.md LICENSE /source/
COPY pwse_refine /source/pwse_refine
# A RayJob is submitted through Ray's dashboard, which needs ray[default].
RUN pip install --no-cache-dir "/source[remote]" "ray[default]"

RUN useradd --create-home ray
USER ray
WORKDIR /home/ray
COPY configs configs
COPY cluster/run_or_resume.sh .

# Without these, Ray asks cloud metadata addresses who hosts it, and posts a usage report.
RUN echo '{}' > ray_bootstrap_config.yaml
ENV HOME=/home/ray \
    RAY_USAGE_STATS_ENABLED=0 \
    RAY_USAGE_STATS_REPORT_URL=disabled: \
    RAY_ENABLE_UV_RUN_RUNTIME_ENV=0 \
    OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1 \
    MKL_NUM_THREADS=1 \
    RAYON_NUM_THREADS=1
