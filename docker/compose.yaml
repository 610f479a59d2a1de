# The simulated plant, reachable from this machine only:
#   docker compose -f docker/compose.yaml up --build
name: axisgate-simulated

services:
  axisgate:
    image: axisgate
    build:
      context: ..
      dockerfile: docker/Dockerfile
    command: [run, --simulate]
    ports:
      - 127.0.0.1:5020:5020
      - 127.0.0.1:4840:4840
      - 127.0.0.1:8080:8080
    environment:
      AXISGATE__MODBUS__LISTEN: 0.0.0.0:5020
      AXISGATE__OPCUA__LISTEN: 0.0.0.0:4840
      AXISGATE__WEB__LISTEN: 0.0.0.0:8080
      AXISGATE__OPCUA__PUBLIC_URL: opc.tcp://127.0.0.1:4840
      # These two are for a simulation on loopback only. Published ports hide who is asking.
      AXISGATE__MODBUS__WRITE_FROM: 0.0.0.0/0
      AXISGATE__OPCUA__ALLOW_UNENCRYPTED: "true"
    volumes:
      - state:/var/lib/axisgate
    read_only: true
    cap_drop: [ALL]
    security_opt: [no-new-privileges:true]
    stop_grace_period: 10s

volumes:
  state:
