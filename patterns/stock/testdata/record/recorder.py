"""Runs daemons, and writes down what each attempt makes them log."""

import contextlib
import os
import shutil
import signal
import socket
import subprocess
import time

SERVER, CLIENT, VICTIM = "198.51.100.2", "203.0.113.7", "192.0.2.1"
USER, PASSWORD = "alice", "right-password"
WORK, SYSLOG = "/record/work", "/record/syslog"


def sh(command):
    subprocess.run(command, shell=True, check=True, stdout=subprocess.DEVNULL, timeout=600)


def client(*argv, **env):
    """Runs a client that is expected to fail."""
    with contextlib.suppress(subprocess.TimeoutExpired):
        subprocess.run(argv, env={**os.environ, **env}, stdin=subprocess.DEVNULL, capture_output=True, timeout=60)


def write(name, text):
    path = os.path.join(WORK, name)
    os.makedirs(os.path.dirname(path), exist_ok=True)
    with open(path, "w") as file:
        file.write(text)
    return path


def talk(port, *lines, greeted=True):
    """Sends each line after the answer to the one before."""
    with socket.create_connection((SERVER, port), timeout=60) as conn, contextlib.suppress(OSError):
        if greeted:
            conn.recv(65536)
        for line in lines:
            conn.sendall(line.encode() + b"\r\n")
            conn.recv(65536)


def set_up_host():
    socket.sethostname("host")
    with open("/etc/hosts", "w") as hosts:
        hosts.write(f"127.0.0.1 localhost\n{SERVER} host.example.org host\n")
    with open("/etc/resolv.conf", "w") as resolver:
        resolver.write("nameserver 127.0.0.1\n")
    sh(f"ip link set lo up && ip addr add {CLIENT} dev lo && ip addr add {SERVER} dev lo")
    sh(f"ip route replace table local local {SERVER} dev lo src {CLIENT}")
    sh(f"id {USER} 2>/dev/null || useradd -m {USER}; echo {USER}:{PASSWORD} | chpasswd")
    subprocess.Popen(["busybox", "syslogd", "-n", "-O", SYSLOG])
    Recorder.wait_until(lambda: os.path.exists(SYSLOG), "syslogd")


class Recorder:
    """Writes one fixture. Each section says how often each pattern file must count its lines."""

    def __init__(self, name, packages):
        self.name, self.log, self.offset = name, None, 0
        shutil.rmtree(WORK, ignore_errors=True)
        os.makedirs(WORK)
        os.chmod(WORK, 0o777)
        installed = subprocess.getoutput("dpkg-query -W -f '${Package} ${Version}\\n'; cat /opt/rivals/versions")
        version = dict(line.split() for line in installed.splitlines() if len(line.split()) == 2)
        versions = "".join(f"{package} {version[package]}, " for package in packages)
        self.out = open(f"/record/out/{name}.txt", "wb", buffering=0)
        self.out.write(f"# Logged by Debian's {versions}for \"make daemon-logs\".\n".encode())

    @contextlib.contextmanager
    def daemon(self, command, port, log):
        """Runs a daemon in the foreground. Its standard error goes to WORK/stderr."""
        with open(f"{WORK}/stderr", "a") as stderr:
            process = subprocess.Popen(command, shell=True, stdin=subprocess.DEVNULL, stdout=stderr, stderr=stderr, start_new_session=True)
        try:
            self.wait_until(lambda: self.listens(port) or process.poll() is not None, command)
            if process.poll() is not None:
                raise RuntimeError(command + " has ended")
            self.follow(log)
            yield
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGTERM)
            process.wait()
            self.wait_until(lambda: not self.listens(port), "the end of " + command)
            time.sleep(1)

    def follow(self, log):
        self.log, self.offset = os.path.join(WORK, log), 0
        self.new_lines()

    @staticmethod
    def listens(port):
        return bool(subprocess.check_output(["ss", "-Hltun", f"sport = :{port}"]))

    @staticmethod
    def wait_until(condition, what):
        deadline = time.monotonic() + 120
        while not condition():
            if time.monotonic() > deadline:
                raise TimeoutError("waiting for " + what)
            time.sleep(0.5)

    def new_lines(self):
        """Returns what the log has gained, once it has been quiet for a moment."""
        text = b""
        while True:
            time.sleep(1)
            more = b""
            with contextlib.suppress(FileNotFoundError), open(self.log, "rb") as file:
                file.seek(self.offset)
                more = file.read()
            if not more:
                return text
            text, self.offset = text + more, self.offset + len(more)

    def attempt(self, label, counts, action):
        action()
        text = self.new_lines()
        self.out.write(f"\n== {label} ({os.path.basename(self.log)}): {counts}\n".encode() + text)
        return text.decode(errors="replace")

    def logins(self, login, marker, unknown="=1"):
        """Records login(user, password) for honest and hostile users. The line with marker is the one to forge."""
        self.attempt("the right password", "", lambda: login(USER, PASSWORD))
        self.attempt("an unknown user", self.name + unknown, lambda: login("nobody-here", "wrong"))
        text = self.attempt("a wrong password", f"{self.name}=1", lambda: login(USER, "wrong"))
        forged = next(line for line in text.splitlines() if marker in line).replace(CLIENT, VICTIM)
        before, _, after = forged.partition(USER)
        for label, user in {
            "the line's end as a user name": "x" + (after or forged),
            "the line's start as a user name": before + "x",
            "the line after a newline": "x\n" + forged + "\n",
        }.items():
            self.attempt(label, f"{self.name}<=1", lambda: login(user, "wrong"))
