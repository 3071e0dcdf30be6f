# One image for the Prefect server, its worker, the Dask scheduler and the Dask workers.
# From the project's root: docker build -f deploy/Dockerfile -t tfpipe .
FROM python:3.11-slim

ENV DO_NOT_TRACK=1 \
    PREFECT_SERVER_ANALYTICS_ENABLED=false \
    PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY=false \
    PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS=false \
    PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT=false \
    NUMBA_CACHE_DIR=/var/cache/numba \
    PYTHONUNBUFFERED=1

# LightGBM needs the OpenMP runtime.
RUN apt-get update && apt-get install --yes --no-install-recommends libgomp1 && rm -rf /var/lib/apt/lists/*

COPY . /opt/tfpipe
RUN pip install --no-cache-dir --constraint /opt/tfpipe/requirements.txt "/opt/tfpipe[s3]"

# The container may run as any user. numba needs to write to its cache, and Prefect to a home and its pages.
RUN python /opt/tfpipe/deploy/warm.py \
    && mkdir /home/tfpipe \
    && chmod -R a+rwX /var/cache/numba /home/tfpipe
ENV HOME=/home/tfpipe \
    PREFECT_SERVER_UI_STATIC_DIRECTORY=/home/tfpipe/ui
USER 1000:1000
WORKDIR /home/tfpipe
CMD ["tfpipe", "--help"]
