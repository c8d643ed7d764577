# docker compose up --build --exit-code-from emulator
# docker compose --profile live up --build
#
# SCENARIO picks the scenario. docs/deployment.md has the other variables.

x-container: &container
  image: nomaemu
  init: true
  user: ${NOMAEMU_USER:-1000:1000}

x-node: &node
  <<: *container
  pull_policy: never
  depends_on: [emulator]
  volumes: ["keys:/keys:ro"]

services:
  emulator: &emulator
    <<: *container
    build: &build
      context: .
      target: node
      args:
        BASE_IMAGE: ${BASE_IMAGE:-python:3.11-slim}
    command: [compose-emulator]
    # Compose starts this service with any profile, so it stands aside for `live`.
    depends_on:
      live: { condition: service_started, required: false }
    environment: &settings
      SCENARIO: ${SCENARIO:-quickstart}
      TRACE: ${TRACE:-control}
    volumes:
      - keys:/keys
      # In the short syntax, a folder written without "./" would be a named volume.
      - type: bind
        source: ${SCENARIO_DIR:-.}
        target: /scenarios
        read_only: true
      - type: bind
        source: ${RUNS_DIR:-./runs}
        target: /results/runs
        bind: { create_host_path: true }
    # The one step as root: if the results folder is another user's, let the emulator write to it.
    post_start:
      - user: root
        command:
          - sh
          - -c
          - '[ "$$(stat -c %u /results/runs)" = "$$(stat -c %u /proc/1)" ] || chmod a+rwx /results/runs'

  basestation:
    <<: *node
    command: [compose-node, basestation, "${STATION_CONTAINERS:-1}"]
    deploy:
      replicas: ${STATION_CONTAINERS:-1}

  device:
    <<: *node
    command: [compose-node, device, "${DEVICE_CONTAINERS:-1}"]
    deploy:
      replicas: ${DEVICE_CONTAINERS:-1}

  controller:
    <<: *node
    profiles: [controller]
    image: nomaemu-controller
    pull_policy: build
    build:
      <<: *build
      target: controller
    command: [compose-node, controller, "1"]

  live:
    <<: *emulator
    profiles: [live]
    image: nomaemu-live
    build:
      <<: *build
      target: live
    command: [compose-live, "${WATCH_PORT:-8765}"]
    depends_on: [mosquitto]
    environment:
      <<: *settings
      SCENARIO: ${SCENARIO:-live-demo}
      MQTT_FORMAT: ${MQTT_FORMAT:-chirpstack}
      NOMAEMU_TOKEN: ${NOMAEMU_TOKEN:-}
    ports: ["127.0.0.1:${WATCH_PORT:-8765}:${WATCH_PORT:-8765}"]

  mosquitto:
    <<: *container
    profiles: [live]
    image: nomaemu-mosquitto
    build:
      <<: *build
      target: mosquitto
    ports: ["127.0.0.1:${MQTT_PORT:-1883}:1883"]

  application:
    <<: *container
    profiles: [live]
    image: nomaemu-live
    pull_policy: never
    depends_on: [live]
    entrypoint: [python, /opt/nomaemu/application.py, mosquitto]

volumes:
  keys:
    driver_opts: { type: tmpfs, device: tmpfs, o: "mode=1777" }
