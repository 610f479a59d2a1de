from contextlib import closing

import pytest
import scenario
from masters import Mes, Plc
from plant import DRIVES, axes, servers


@pytest.mark.parametrize("axis", DRIVES)
def test_by_pymodbus(site, axis):
    site.write(servers(modbus="") + axes(axis, more=scenario.LIMITS)).simulate().run()
    with closing(Plc(site)) as plc:
        scenario.play(site, axis, plc)


@pytest.mark.parametrize("axis", DRIVES)
def test_by_asyncua(site, axis):
    site.write(servers(opcua='anonymous = "operator"') + axes(axis, more=scenario.LIMITS)).simulate().run()
    with closing(Mes(site, axis)) as mes:
        scenario.play(site, axis, mes)


def test_through_a_serial_device_server(site):
    site.write(servers(modbus="") + axes("rtu", more=scenario.LIMITS)).simulate("--tcp").run()
    assert site.ports["rtu"].startswith("tcp://127.0.0.1:")
    with closing(Plc(site)) as plc:
        scenario.play(site, "rtu", plc)
