"""What is stored in `state_dir` or in a drive's flash is either correct or refused."""

import os
import shutil
import subprocess

import pytest
from plant import BINARY, axes, until

HOMED, POSITION_VALID = 1 << 2, 1 << 9
# File permissions bind root only without this capability.
WITHOUT_DAC_OVERRIDE = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []


def move_to_recorded_rest(site, position):
    site.cli("axis", "szzc", "move-absolute", position)
    references = site.folder / "state/references.toml"
    until("the rest is recorded", lambda: "rests = true" in references.read_text())
    return references


def assert_move_is_refused(site, axis, *arguments):
    """Returns the error message."""
    travelled = site.shaft(axis)["travelled"]
    message = site.cli("axis", axis, *arguments, status=1)
    assert site.shaft(axis)["travelled"] == travelled
    return message


@pytest.mark.parametrize("end_gateway", ["stop", "kill_gateway"])
def test_soft_limits_apply_after_a_restart_without_keep_reference(site, end_gateway):
    site.write(axes("szzc", more="min_position = 0\nmax_position = 4")).simulate().run().ready("szzc")
    move_to_recorded_rest(site, 3.5)
    getattr(site, end_gateway)()
    site.run().cli("axis", "szzc", "enable")
    assert not site.status()["szzc"]["flags"] & HOMED
    assert "soft_limit" in assert_move_is_refused(site, "szzc", "move-relative", 2)
    site.cli("axis", "szzc", "move-relative", -1)
    site.assert_rests_at("szzc", 2.5)


def test_a_taught_preset_is_refused_after_home_input_has_changed(site):
    config = axes(
        "ffaa", more='home_direction = "negative"\npresets = [{ number = 1, name = "load", position = 0 }]'
    )

    def start_and_home(config):
        site.write(config).run()
        site.cli("axis", "ffaa", "enable")
        site.cli("axis", "ffaa", "home")

    site.write(config).simulate()
    start_and_home(config)
    site.cli("axis", "ffaa", "move-absolute", 1)
    site.cli("axis", "ffaa", "teach-preset", "load")
    taught_turns = site.shaft("ffaa")["turns"]
    site.stop()

    start_and_home(config.replace("velocity = 5", "velocity = 4"))
    site.cli("axis", "ffaa", "move-to-preset", "load")
    site.assert_rests_at("ffaa", taught_turns)
    site.stop()

    # The simulator wires its home switch to the input that the file names at its start.
    config = config.replace("home_input = 1", "home_input = 3")
    site.simulator.terminate()
    site.simulator.wait()
    site.write(config).simulate()
    start_and_home(config)
    message = assert_move_is_refused(site, "ffaa", "move-to-preset", "load")
    assert "preset 1 must be taught again, since `home_input` has changed" in message
    site.cli("axis", "ffaa", "teach-preset", "load")
    site.cli("axis", "ffaa", "move-to-preset", "load")


@pytest.mark.parametrize("change", ["deleted", "overwritten", "replaced", "directory_restored"])
@pytest.mark.parametrize("axis_keys", ["keep_reference = true", "require_home = false"])
def test_no_position_is_valid_after_references_were_deleted_or_restored(site, axis_keys, change):
    site.write(axes("szzc", more=axis_keys)).simulate().run().ready("szzc")
    references, backup = move_to_recorded_rest(site, 1), site.folder / "backup"
    shutil.copytree(references.parent, backup, ignore=shutil.ignore_patterns("simulated", "*.sock", "*.new"))
    site.cli("axis", "szzc", "move-absolute", 2)
    assert site.stop() == 0
    if change in ("deleted", "replaced"):
        references.unlink()
    if change == "directory_restored":
        shutil.copytree(backup, references.parent, dirs_exist_ok=True)
    elif change != "deleted":
        shutil.copy2(backup / references.name, references)
    site.run().cli("axis", "szzc", "enable")
    assert not site.status()["szzc"]["flags"] & (HOMED | POSITION_VALID)
    assert_move_is_refused(site, "szzc", "move-absolute", 3)


def test_a_move_is_refused_while_state_dir_is_read_only(site):
    site.write(axes("szzc", more="keep_reference = true")).simulate().run(prefix=WITHOUT_DAC_OVERRIDE)
    references = move_to_recorded_rest(site.ready("szzc"), 1)
    references.chmod(0o444)
    references.parent.chmod(0o555)
    try:
        assert_move_is_refused(site, "szzc", "move-absolute", 2)
        site.wait_for_log("cannot be written or emptied")
        site.kill_gateway()
    finally:
        references.parent.chmod(0o755)
        references.chmod(0o644)
    site.run().cli("axis", "szzc", "enable")
    site.cli("axis", "szzc", "move-absolute", 3)
    site.assert_rests_at("szzc", 3)


def test_restore_refuses_the_address_of_another_axis(site):
    site.write(
        '[bus.line]\nport = "/dev/line"\ntimeout_ms = 400\n'
        + "".join(
            f'[axis.{name}]\nunit_id = {address}\nbus = "line"\ndriver = "yz-aim"\naddress = {address}\n'
            for address, name in enumerate(["x", "y2"], 1)
        )
    )
    site.simulate().cli("drive", "y2", "backup", "y2.toml")
    site.frames("x")
    message = site.cli("drive", "y2", "--address", 1, "restore", "y2.toml", "--yes", status=2)
    assert "is that of axis x" in message
    assert site.frames("x") == []


@pytest.mark.parametrize(
    ("axis_keys", "expects_warning"),
    [
        ('home_direction = "negative"', True),
        ('home_direction = "positive"', False),
        ("one_way = false", False),
    ],
)
def test_check_warns_about_a_one_way_table_that_homes_backwards(site, axis_keys, expects_warning):
    site.write(axes("ffaa", more=f'modulo = 1\nmodulo_direction = "positive"\n{axis_keys}'))
    process = site.spawn([BINARY, "check"], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    output = process.stdout.read()
    assert process.wait() == 0, output
    assert ("axis.ffaa: Home would turn this one-way table against" in output) == expects_warning
    assert ('set `home_direction = "positive"`' in output) == expects_warning
