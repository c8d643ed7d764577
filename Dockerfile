ARG BASE_IMAGE=python:3.11-slim

FROM ${BASE_IMAGE} AS mosquitto
RUN command -v mosquitto || (apt-get update && apt-get install -y --no-install-recommends mosquitto)
RUN printf 'listener 1883\nallow_anonymous true\nlog_type error\n' > /etc/broker.conf
USER 1000:1000
ENTRYPOINT ["mosquitto", "-c", "/etc/broker.conf"]

FROM ${BASE_IMAGE} AS node
ENV PIP_NO_CACHE_DIR=1 PIP_ROOT_USER_ACTION=ignore PYTHONUNBUFFERED=1 \
    NUMBA_CACHE_DIR=/var/cache/nomaemu/numba MPLCONFIGDIR=/var/cache/nomaemu/matplotlib
WORKDIR /opt/nomaemu
# The dependencies have a layer of their own, which a change to the source leaves alone.
COPY pyproject.toml constraints.txt docker/requirements.py ./
RUN python requirements.py > requirements.txt && pip install -c constraints.txt -r requirements.txt
COPY README.md LICENSE ./
COPY src src
COPY docker/entrypoint.sh /usr/local/bin/entrypoint
# Compiling the loops here saves every container from doing so.
RUN pip install --no-deps . && rm -r build src \
    && python -c "import nomaemu.basestation.station, nomaemu.emulator.schedules.phases, matplotlib.figure; \
        nomaemu.kernels.compiled.compile_the_rest()" \
    && nomaemu solve mesh-m4 > /dev/null \
    && chmod -R a+rwX /var/cache/nomaemu && chmod a+rx /usr/local/bin/entrypoint
USER 1000:1000
WORKDIR /tmp
ENTRYPOINT ["entrypoint"]

FROM node AS live
USER root
RUN cd /opt/nomaemu && python requirements.py live > requirements.txt \
    && pip install -c constraints.txt -r requirements.txt
COPY examples/application.py /opt/nomaemu/
USER 1000:1000

FROM node AS controller
USER root
RUN cd /opt/nomaemu && python requirements.py controller > requirements.txt \
    && pip install -c constraints.txt -r requirements.txt
USER 1000:1000
