"""Tables, presets and groups through the command line and OPC UA, and the file of taught positions."""

import pytest
from asyncua import sync, ua
from masters import DONE, call, node, status_of, write
from plant import PATIENCE, axes, servers, until

PRESETS = (
    "presets = [{ number = 1, name = 'load', position = 1 }, { number = 2, name = '工位', position = 2 }]"
)
GROUP = "[group.g]\nunit_id = 9\naxes = ['rtu', 'ffaa']\n"


@pytest.fixture
def tables(site):
    more = f"modulo = 3\nkeep_reference = true\n{PRESETS}"
    return site.write(servers(opcua='anonymous = "operator"') + axes("rtu", "ffaa", more=more) + GROUP)


def restart(site):
    site.gateway.kill()
    site.gateway.wait()
    site.run().cli("axis", "rtu", "enable")


def test_the_command_line_has_all_of_it(tables):
    site = tables.simulate().run().ready("rtu", "ffaa")
    site.cli("axis", "rtu", "move-absolute", 1, "--direction", "negative")
    site.assert_rests_at("rtu", -2)
    assert "at preset load" in site.cli("status")
    site.cli("axis", "rtu", "move-to-preset", "工位")
    site.assert_rests_at("rtu", -1)
    site.cli("axis", "rtu", "move-relative", 0.25)
    site.cli("axis", "rtu", "teach-preset", 2)
    assert site.cli("axis", "rtu", "presets").splitlines()[2].split()[:3] == ["2", "工位", "2.250"]
    assert "taught, the axis is here" in site.cli("axis", "rtu", "presets")
    assert "did you mean `load`" in site.cli("axis", "rtu", "move-to-preset", "loa", status=2)
    assert "no number 3" in site.cli("axis", "rtu", "teach-preset", 3, status=1)
    assert "from 0 to below 3" in site.cli("axis", "rtu", "move-absolute", 3, status=1)
    assert "is for groups" in site.cli("axis", "rtu", "move-together", 1, status=1)
    assert "sign" in site.cli("axis", "rtu", "move-relative", 1, "--direction", "positive", status=2)
    site.cli("axis", "g", "move-together", 0, 2, "--direction", "positive")
    site.assert_rests_at("rtu", 0)
    site.assert_rests_at("ffaa", 2)
    assert site.cli("axis", "g", "home").count("done") == 2
    assert "at 0.000 rev" in site.cli("axis", "rtu", "set-position", 2.9999)


def test_a_taught_position_outlasts_a_kill_and_a_damaged_file_is_kept(tables):
    site, file = tables.simulate().run().ready("rtu"), tables.folder / "state/presets.toml"
    site.cli("axis", "rtu", "move-absolute", 0.5)
    site.cli("axis", "rtu", "teach-preset", "load")
    restart(site)
    site.cli("axis", "rtu", "move-absolute", 0)
    site.cli("axis", "rtu", "move-to-preset", "load")
    site.assert_rests_at("rtu", 0.5)

    damaged = file.read_bytes().replace(b"0.5", b"0.6")
    file.write_bytes(damaged)
    restart(site)
    assert "presets.toml is damaged" in site.log() and file.read_bytes() == damaged
    assert "must be taught again" in site.cli("axis", "rtu", "move-to-preset", "load", status=1)
    site.cli("axis", "rtu", "teach-preset", 2)
    assert file.with_name("presets.toml.damaged").read_bytes() == damaged

    file.with_name("presets.toml.new").mkdir()
    assert "cannot be written" in site.cli("axis", "rtu", "teach-preset", 1, status=1)
    site.assert_rests_at("rtu", 0.5)


def test_what_simulated_shafts_are_taught_is_kept_apart(tables):
    site = tables.run("--simulate").ready("rtu")
    site.cli("axis", "rtu", "teach-preset", 1)
    site.stop()
    assert "taught" in site.run("--simulate").cli("axis", "rtu", "presets")
    site.stop()
    assert "taught" not in site.simulate().run().cli("axis", "rtu", "presets")


def test_an_mes_has_all_of_it_and_teaches_only_as_an_engineer(tables):
    site = tables.simulate().run().ready("rtu", "ffaa")

    def do(client, path, *arguments):
        call(client, path, *arguments)
        for axis in "rtu", "ffaa":
            status = node(client, f"Axes.{axis}.CommandStatus")
            until(f"{path} is done", lambda status=status: status.read_value() == DONE)

    with sync.Client(site.opcua, timeout=PATIENCE) as mes:
        do(mes, "Axes.rtu.MoveModulo", 0.5, 0.0, 0.0, 2)
        site.assert_rests_at("rtu", -2.5)
        do(mes, "Axes.rtu.MoveToPreset", 2, 0.0, 0.0, 1)
        site.assert_rests_at("rtu", -1)
        values = [node(mes, f"Axes.rtu.{name}").read_value() for name in ("AtPreset", "Presets.2.Name")]
        assert values == [2, "工位"]
        assert node(mes, "Axes.rtu.Position.EURange").read_value() == ua.Range(0, 3)
        assert status_of(call, mes, "Axes.rtu.MoveToPreset", 3, 0.0, 0.0, 0) == "BadOutOfRange"
        assert status_of(call, mes, "Axes.rtu.TeachPreset", 1) == "BadUserAccessDenied"
        assert status_of(write, mes, "Axes.rtu.Command.Word", 14) == "BadUserAccessDenied"
        for name, value in ("Word", 0), ("Option", 1), ("Direction", 1), ("Word", 13):
            write(mes, f"Axes.rtu.Command.{name}", value)
        until("it is there", lambda: node(mes, "Axes.rtu.AtPreset").read_value() == 1)
        site.assert_rests_at("rtu", 1)
        do(mes, "Groups.g.MoveTogether", [1.5, 1.0], [0.0, 0.0], [0.0, 0.0])
        site.assert_rests_at("rtu", 1.5)
        site.assert_rests_at("ffaa", 1)

    site.stop()
    site.environment["AXISGATE__OPCUA__ANONYMOUS"] = "engineer"
    site.run().cli("axis", "g", "enable")
    with sync.Client(site.opcua, timeout=PATIENCE) as mes:
        do(mes, "Axes.rtu.TeachPreset", 1)
        assert node(mes, "Axes.rtu.Presets.1.Position").read_value() == 1.5
        call(mes, "Groups.g.Home")
        assert node(mes, "Axes.ffaa.State").read_value() == 3 and site.shaft("ffaa")["turns"] == 1
        until("all have homed", lambda: node(mes, "Groups.g.Homed").read_value())
