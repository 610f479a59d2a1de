"""Idle connections never keep a stop from the gateway."""

import select
import socket
from contextlib import ExitStack, closing
from urllib.parse import urlparse

import pytest
from modbus_sockets import STOP, ModbusSocket
from plant import DRIVES, PATIENCE, axes, servers, until


def count_closed(sockets):
    poller = select.poll()
    for each in sockets:
        poller.register(each, select.POLLRDHUP)
    return len(poller.poll(0))


def test_a_reader_that_leaks_connections_does_not_evict_an_idle_writer(site):
    site.write(servers(modbus='write_from = ["127.0.0.1"]') + axes("rtu")).simulate().run().ready("rtu")
    with ExitStack() as stack:
        panel = stack.enter_context(closing(ModbusSocket(site)))
        panel.write_block(0)
        leaked_sockets = []
        for _ in range(520):
            reader = stack.enter_context(closing(ModbusSocket(site, source="127.0.0.9")))
            reader.read_outcome()
            leaked_sockets.append(reader.socket)
        site.spin("rtu")
        panel.write_block(STOP)
        site.wait_for_speed("rtu", 0)
        # 521 connections, and the default `max_connections` of 512.
        until("9 readers are evicted", lambda: count_closed(leaked_sockets) == 9)


@pytest.mark.parametrize("connection_counts", [(240, 0, 0), (0, 240, 0), (0, 0, 240), (140, 50, 50)], ids=str)
def test_the_cli_works_with_256_descriptors_and_240_idle_connections(site, connection_counts):
    """`connection_counts` is for Modbus, OPC UA and the web server."""
    # With six buses, 240 more descriptors exceed the limit.
    site.write(servers() + axes(*DRIVES)).simulate().run(prefix=["prlimit", "--nofile=256:256"]).ready("rtu")
    ports = site.modbus[1], urlparse(site.opcua).port, urlparse(site.web).port
    site.spin("rtu")
    with ExitStack() as stack:
        for port, connection_count in zip(ports, connection_counts, strict=True):
            for _ in range(connection_count):
                stack.enter_context(socket.create_connection(("127.0.0.1", port), PATIENCE))
        assert site.cli("health", "--kill-hung").startswith("healthy")
        site.cli("axis", "rtu", "stop")
        assert site.get_speed("rtu") == 0
        # A move writes `references.toml`, which needs descriptors too.
        site.cli("axis", "rtu", "set-position", 0)
        site.cli("axis", "rtu", "move-absolute", 1)
        assert site.stop() == 0
    assert "Too many open files" not in site.log()
