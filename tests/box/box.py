"""The emulated edge box of tests/box/prepare, with a shell and a USB port."""

import base64
import json
import os
import socket
import subprocess

from plant import PATIENCE, ROOT, until

MADE = ROOT / "target/box"
CHECKOUT = "/home/installer/axisgate"


class Control:
    """A socket of QEMU's or its agent's. Both speak lines of JSON."""

    def __init__(self, path):
        until("QEMU listens", path.exists)
        connection = socket.socket(socket.AF_UNIX)
        connection.connect(str(path))
        connection.settimeout(10 * PATIENCE)
        self.lines = connection.makefile("rw")

    def __call__(self, command, arguments=None):
        print(json.dumps({"execute": command, "arguments": arguments or {}}), file=self.lines, flush=True)
        while "return" not in (answer := json.loads(self.lines.readline())):
            assert "error" not in answer, answer
        return answer["return"]


class Box:
    """Its ports 502, 4840 and 8080 are on this loopback, and it reaches nothing itself."""

    def __init__(self, folder):
        self.folder, self.qemu = folder, None
        subprocess.run(["cp", "--sparse=always", MADE / "disk", folder], check=True)

    def switch_on(self):
        folder, qemu = self.folder, MADE / "qemu/usr"
        libraries = qemu / "lib/x86_64-linux-gnu"
        # Some of Debian 12's packages still put theirs under /lib.
        path = f"{libraries}:{qemu.parent}/lib/x86_64-linux-gnu"
        forwards = "".join(f",hostfwd=tcp:127.0.0.1:{port}-:{port}" for port in (502, 4840, 8080))
        options = f"""
            -L {qemu}/share/qemu -machine virt -cpu cortex-a72 -accel tcg -smp 2 -m 2G -nodefaults -display none
            -kernel {MADE}/kernel -initrd {MADE}/initrd -serial file:{folder}/console
            -drive file={folder}/disk,format=raw,if=none,id=disk,cache=unsafe -device virtio-blk-pci,drive=disk
            -virtfs local,path={ROOT},mount_tag=checkout,security_model=none,readonly=on
            -netdev user,id=net,restrict=on{forwards} -device virtio-net-pci,netdev=net,romfile=
            -device qemu-xhci,id=usb -device virtio-rng-pci
            -object can-bus,id=can -device kvaser_pci,canbus=can -device kvaser_pci,canbus=can
            -qmp unix:{folder}/monitor,server=on,wait=off
            -chardev socket,id=agent,path={folder}/agent,server=on,wait=off
            -device virtio-serial-pci -device virtserialport,chardev=agent,name=org.qemu.guest_agent.0
        """
        kernel = "root=/dev/vda rw console=ttyAMA0 net.ifnames=0 mitigations=off cryptomgr.notests"
        self.qemu = subprocess.Popen(
            [qemu / "bin/qemu-system-aarch64", *options.split(), "-append", kernel],
            env=os.environ | {"LD_LIBRARY_PATH": path, "QEMU_MODULE_DIR": f"{libraries}/qemu"},
        )
        self.monitor, self.agent = Control(folder / "monitor"), Control(folder / "agent")
        self.monitor("qmp_capabilities")
        self.sh(
            f"""sudo systemctl is-system-running --wait
            sudo ip address add 10.0.2.15/24 dev eth0 && sudo ip link set eth0 up
            sudo mount -t 9p -o trans=virtio,msize=512000 checkout /checkout
            mkdir -p {CHECKOUT}/target/release && cp -r /checkout/docker {CHECKOUT}"""
        )

    def shut_down(self):
        """In place of a reboot, after which QEMU's CAN controllers no longer carry a conversation."""
        self.sh("sudo systemd-run --on-active=2 --timer-property=AccuracySec=1ms systemctl poweroff")
        self.qemu.wait(PATIENCE)

    def attempt(self, script):
        """Runs a script in the checkout as a user who has sudo. Returns its status and output."""
        script = f"exec 2>&1; cd {CHECKOUT} 2>/dev/null || cd; set -e\n{script}"
        words = [
            "--reuid=installer",
            "--regid=installer",
            "--init-groups",
            "--reset-env",
            "bash",
            "-c",
            script,
        ]
        job = self.agent("guest-exec", {"path": "setpriv", "arg": words, "capture-output": True})
        ended = until("it ends", lambda: (state := self.agent("guest-exec-status", job))["exited"] and state)
        return ended.get("exitcode"), base64.b64decode(ended.get("out-data", "")).decode()

    def sh(self, script):
        status, output = self.attempt(script)
        print(f"$ {script}\n{output}")
        assert status == 0, output
        return output

    def wait_for(self, script):
        until(f"`{script}` succeeds", lambda: self.attempt(script)[0] == 0)

    def write(self, path, text):
        self.sh(f"cat >{path} <<'END'\n{text}\nEND")

    def plug(self, name, terminal):
        """Plugs in an FTDI adapter whose line is the terminal."""
        backend = {"type": "serial", "data": {"device": os.path.realpath(terminal)}}
        self.monitor("chardev-add", {"id": name, "backend": backend})
        self.monitor("device_add", {"driver": "usb-serial", "id": name, "chardev": name, "serial": name})
        self.wait_for(f"test -e {adapter(name)}")

    def pull(self, name):
        self.monitor("device_del", {"id": name})
        self.wait_for(f"test ! -e {adapter(name)}")
        self.monitor("chardev-remove", {"id": name})

    def close(self):
        if self.qemu:
            self.qemu.kill()
            self.qemu.wait()
        (self.folder / "disk").unlink()


def adapter(name):
    return f"/dev/serial/by-id/usb-QEMU_QEMU_USB_SERIAL_{name}-if00-port0"
