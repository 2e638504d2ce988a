"""SSH, FTP and VPN servers."""

import contextlib
import logging
import socket
import subprocess
import time

import paramiko

from recorder import PASSWORD, SERVER, SYSLOG, USER, WORK, client, sh, talk, write

logging.getLogger("paramiko").setLevel(logging.CRITICAL)


def ssh(user, *passwords):
    with paramiko.Transport((SERVER, 22)) as transport:
        transport.start_client()
        for password in passwords:
            with contextlib.suppress(paramiko.SSHException, EOFError):
                transport.auth_password(user, password, fallback=False)


def ssh_with_key(user, *options):
    client("ssh", "-i", f"{WORK}/key", "-o", "BatchMode yes", "-o", "StrictHostKeyChecking no",
           "-o", "UserKnownHostsFile /dev/null", *options, f"{user}@{SERVER}", "true")


def ssh_logins(r, marker, unknown="=1"):
    r.logins(ssh, marker, unknown)
    r.attempt("three passwords", f"{r.name}=3", lambda: ssh(USER, "a", "b", "c"))
    r.attempt("a wrong password, then the right one", f"{r.name}=1", lambda: ssh(USER, "a", PASSWORD))


def openssh(r):
    sh(f"mkdir -p /run/sshd && ssh-keygen -q -t ed25519 -N '' -f {WORK}/key")
    for flags, log in ("", SYSLOG), ("-e", "stderr"):
        config = write("config", "UsePAM yes\nKbdInteractiveAuthentication no\n")
        if "PerSourcePenalties".lower() in subprocess.getoutput(f"/usr/sbin/sshd -T -f {config}").lower():
            config = write("config", "UsePAM yes\nKbdInteractiveAuthentication no\nPerSourcePenalties no\n")
        with r.daemon(f"/usr/sbin/sshd -D {flags} -f {config}", 22, log):
            ssh_logins(r, "Failed password")
            r.attempt("a refused key", "openssh=1", lambda: ssh_with_key(USER))
            r.attempt("a banner grab", "openssh-scanners=1", lambda: talk(22))
            r.attempt("HTTP", "openssh-scanners=1", lambda: talk(22, "GET / HTTP/1.1"))
            r.attempt("protocol 1", "openssh-scanners=1", lambda: talk(22, "SSH-1.5-scanner"))
            r.attempt("no common key exchange", "openssh-scanners=1", lambda: ssh_with_key(USER, "-o", "KexAlgorithms diffie-hellman-group1-sha1"))


def dropbear(r):
    sh(f"dropbearkey -t ed25519 -f {WORK}/host 2>&1 && ssh-keygen -q -t ed25519 -N '' -f {WORK}/key")
    for flags, log in ("", SYSLOG), ("-E", "stderr"):
        with r.daemon(f"dropbear -F {flags} -r {WORK}/host", 22, log):
            ssh_logins(r, "Bad password", unknown="<=1")  # some versions log no address
            r.attempt("a refused key", "dropbear=1", lambda: ssh_with_key(USER))
            r.attempt("an unknown user with a key", "dropbear<=1", lambda: ssh_with_key("nobody-here"))
            r.attempt("a banner grab", "", lambda: talk(22))


def ftp(user, password):
    # FTP spells a newline in a name as a NUL.
    talk(21, "USER " + user.replace("\n", "\0"), "PASS " + password, "QUIT")


def vsftpd(r):
    sh("mkdir -p /var/run/vsftpd/empty")
    common = "listen=YES\nlocal_enable=YES\nxferlog_enable=YES\npam_service_name=vsftpd\nseccomp_sandbox=NO\nisolate=NO\nisolate_network=NO\n"
    for setting, log in (f"vsftpd_log_file={WORK}/vsftpd.log", "vsftpd.log"), ("syslog_enable=YES", SYSLOG):
        with r.daemon("/opt/rivals/usr/sbin/vsftpd " + write("config", f"{common}{setting}\n"), 21, log):
            r.logins(ftp, "FAIL LOGIN")
            r.attempt("the right password again", "", lambda: ftp(USER, PASSWORD))


def proftpd(r):
    for setting, log in ("SystemLog /var/log/proftpd.log", "/var/log/proftpd.log"), ("", SYSLOG):
        config = write("config", f"User proftpd\nGroup nogroup\nScoreboardFile /run/score\nPidFile /run/pid\nUseIPv6 off\nWtmpLog off\n{setting}\n")
        # In the foreground it would log to standard error.
        with r.daemon(f"trap 'kill $(cat /run/pid)' TERM; proftpd -c {config}; sleep 600", 21, log):
            r.logins(ftp, "Login failed")
            r.attempt("root", "proftpd=1", lambda: ftp("root", "wrong"))


def pure_ftpd(r):
    with r.daemon("/opt/rivals/usr/sbin/pure-ftpd -H -E -l unix", 21, SYSLOG):
        r.logins(ftp, "Authentication failed")


def openvpn(r):
    sh("busybox insmod /record/tun.ko")
    for name in "server", "stranger":
        sh(f"openssl req -x509 -newkey ed25519 -nodes -subj /CN={name} -keyout {WORK}/{name}.key -out {WORK}/{name}.crt 2>&1")
    check = write("check", f'#!/bin/sh\n[ "$password" = {PASSWORD} ]\n')
    sh(f"chmod +x {check}")

    def connect(user, password, *options):
        process = subprocess.Popen(
            ["openvpn", "--client", "--dev", "null", "--nobind", "--remote", SERVER, "--ca", f"{WORK}/server.crt", "--disable-dco",
             "--auth-user-pass", write("login", f"{user.replace(chr(10), ' ')}\n{password}\n"), *options], stdout=subprocess.DEVNULL)
        time.sleep(5)
        process.kill()
        process.wait()

    def forged_packets():
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            for packet in b"junk", b"\x38" + bytes(range(8)) + bytes(5), b"\x20" + bytes(range(8)) + bytes(20):
                sender.sendto(packet, (SERVER, 1194))

    server = (f"openvpn --mode server --tls-server --dev tun --disable-dco --local {SERVER} --dh none --verb 3"
              f" --ca {WORK}/server.crt --cert {WORK}/server.crt --key {WORK}/server.key --verify-client-cert optional"
              f" --script-security 3 --auth-user-pass-verify {check} via-env")
    for flags, log in (f"--log {WORK}/openvpn.log", "openvpn.log"), ("--syslog ovpn-server", SYSLOG):
        with r.daemon(f"{server} {flags}", 1194, log):
            r.logins(connect, "verification failed")
            r.attempt("a stranger's certificate", "openvpn=1",
                      lambda: connect(USER, "wrong", "--cert", f"{WORK}/stranger.crt", "--key", f"{WORK}/stranger.key"))
            r.attempt("packets that anyone could forge", "", forged_packets)


DAEMONS = {
    "openssh": (openssh, "openssh-server"),
    "dropbear": (dropbear, "dropbear-bin"),
    "vsftpd": (vsftpd, "vsftpd"),
    "proftpd": (proftpd, "proftpd-core"),
    "pure-ftpd": (pure_ftpd, "pure-ftpd"),
    "openvpn": (openvpn, "openvpn"),
}
