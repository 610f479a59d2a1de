# Real drives, with no --privileged. Put your gateway.toml beside this file, then:
#   docker compose -f docker/compose.hardware.yaml up -d --build
name: axisgate

services:
  axisgate:
    image: axisgate
    build:
      context: ..
      dockerfile: docker/Dockerfile
    # A new start stops whatever a crash or a hang has left moving.
    restart: unless-stopped
    # As process 1, a hung gateway could not be killed by its health check.
    init: true

    # The host's network has the CAN interfaces, and shows each client's own address, which
    # `write_from` and the command blocks go by. The host must bring CAN up and allow port 502:
    # see docs/deployment.md.
    network_mode: host
    environment:
      AXISGATE__MODBUS__LISTEN: 0.0.0.0:502

    # `devices:` would lose an adapter that is plugged in again. With the host's /dev in view, name
    # it in gateway.toml as port = "/host/dev/serial/by-id/usb-…". Only the kinds of device in the
    # rules below can be opened.
    volumes:
      - /dev:/host/dev:ro
      - ./gateway.toml:/etc/axisgate/gateway.toml:ro
      - state:/var/lib/axisgate
    device_cgroup_rules:
      - c 188:* rw # ttyUSB
      - c 166:* rw # ttyACM
    group_add:
      - "${DIALOUT_GID:-20}" # the adapters' group on the host: stat -c %g /dev/ttyUSB0

    # Lets the buses' thread go before other programs.
    ulimits:
      rtprio: 10

    read_only: true
    cap_drop: [ALL]
    security_opt: [no-new-privileges:true]
    # The gateway needs up to six seconds to see every axis at rest.
    stop_grace_period: 10s
    logging:
      driver: json-file
      options:
        max-size: 20m

volumes:
  state:
