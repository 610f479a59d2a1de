"""A device server or a client in the wrong protocol mode is named in the log, once."""

import itertools
import socket
import socketserver
import threading
from contextlib import ExitStack, closing, contextmanager, suppress

from modbus_sockets import ModbusSocket
from plant import PATIENCE, axes, servers, until

# IAC WILL COM-PORT-OPTION and IAC DO BINARY (RFC 2217, RFC 856).
TELNET_NEGOTIATION = bytes.fromhex("fffb2c fffd00")
# Unit 1: read 1 or 10 holding registers from address 0, with the CRC.
RTU_REQUESTS = ["010300000001840a", "01030000000ac5cd"]


@contextmanager
def serve_device_server(greeting):
    """A server that sends `greeting` on each connection and answers no request."""

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            server.connection_count += 1
            with suppress(ConnectionError):
                self.request.sendall(greeting)
                while self.request.recv(256):
                    server.request_count += 1

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        server.daemon_threads, server.connection_count, server.request_count = True, 0, 0
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def start_gateway(site, server):
    site.write(axes("rtu").replace("/dev/rtu", f"tcp://127.0.0.1:{server.server_address[1]}"))
    site.run(online=False)


def test_a_device_server_in_telnet_mode_is_named_once(site):
    with serve_device_server(TELNET_NEGOTIATION) as server:
        start_gateway(site, server)
        until("the gateway has connected 5 times", lambda: server.connection_count >= 5)
        assert site.status()["rtu"]["state"] == "Offline"
        assert "telnet (RFC 2217) mode" in site.cli("status")
        assert site.stop() == 0
    assert site.log().count("telnet (RFC 2217) mode") == 1


def test_a_device_server_that_never_answers_gets_the_modbus_tcp_to_rtu_hint_once(site):
    with serve_device_server(b"") as server:
        start_gateway(site, server)
        site.wait_for_log("Modbus-TCP-to-RTU")
        request_count = server.request_count
        until("3 more requests arrive", lambda: server.request_count >= request_count + 3)
        assert site.status()["rtu"]["state"] == "Offline"
        assert site.stop() == 0
    assert site.log().count("Modbus-TCP-to-RTU") == 1


def test_rtu_frames_on_the_modbus_tcp_port_are_logged_once_with_address_and_cause(site):
    site.write(servers(modbus="") + axes("rtu")).run("--simulate")
    with ExitStack() as stack:
        connections = [
            stack.enter_context(socket.create_connection(site.modbus, PATIENCE, ("127.0.0.9", 0)))
            for _ in range(20)
        ]
        for connection, request in zip(connections, itertools.cycle(RTU_REQUESTS)):
            connection.sendall(bytes.fromhex(request))
        assert [connection.recv(64) for connection in connections] == [b""] * 20
    with closing(ModbusSocket(site)) as plc:
        assert plc.read_outcome() == (0, 0)
    assert site.stop() == 0
    [line] = [line for line in site.log().splitlines() if "127.0.0.9" in line]
    assert "it is a Modbus-RTU frame" in line
