"""Modbus reads, memory and CPU."""

from rig import (
    ROOT,
    cpu_percent,
    cpu_seconds,
    in_turn,
    load,
    new_site,
    plant_of,
    resident_mib,
    servos,
    shipped,
)


def modbus():
    def measure(port, server):
        def rate_and_cost():
            before = cpu_seconds(server)
            rate, reads = load(port, 50, 1, 1.5)
            return rate, (cpu_seconds(server) - before) / reads * 1e6

        return rate_and_cost

    with new_site() as site:
        measures = [measure(shipped(site).modbus[1], site.gateway)]
        for peer in ("libmodbus_server", "epoll_server"):
            measures.append(measure(site.serve(ROOT / "target/peers" / peer, "{port}"), site.processes[-1]))
        (rate, cost), (other, _), (_, least) = in_turn(*measures, rounds=21)
    what = "16 status registers, 50 clients"
    yield what, f"{rate:,.0f}/s", f"libmodbus {other:,.0f}/s", rate / other, "≥ 1.2"
    yield "CPU time for each", f"{cost:.2f} µs", f"bare epoll {least:.2f} µs", cost / least, "≤ 1.15"


def idle():
    with new_site() as site:
        gateway = shipped(site).gateway
        [cpu] = in_turn(lambda: cpu_percent(gateway))
        yield "CPU, shipped file, no client", f"{cpu:.2f} %", "1 % of a core", cpu, "≤ 1"


def scale():
    """Each plant runs only in its own rounds, so that its buses cost the other nothing."""

    def measure(buses):
        def rate_and_memory():
            with new_site() as site:
                gateway = plant_of(site, [servos(8)] * buses).gateway
                load(site.modbus[1], 500, 8 * buses, 0.5)  # past the start-up
                return load(site.modbus[1], 500, 8 * buses, 2)[0], resident_mib(gateway)

        return rate_and_memory

    (rate, memory), (small, _) = in_turn(measure(30), measure(3), rounds=21)
    what = "240 axes on 30 buses, 500 clients"
    yield what, f"{rate:,.0f}/s", f"24 axes {small:,.0f}/s", rate / small, "≥ 0.9"
    yield "Its memory", f"{memory:.0f} MiB", "60 MiB", memory / 60, "≤ 1"
