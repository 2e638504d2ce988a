"""Mail servers."""

import base64
import subprocess

from recorder import PASSWORD, SYSLOG, USER, VICTIM, WORK, sh, talk, write


def encode(text):
    return base64.b64encode(text.encode()).decode()


def plain(user, password):
    return encode(f"\0{user}\0{password}")


def smtp(*lines):
    talk(25, "EHLO client.example.net", *lines, "QUIT")


def smtp_login(user, password):
    smtp("AUTH PLAIN " + plain(user, password))


def send_to(*recipients):
    smtp("MAIL FROM:<a@example.net>", *(f"RCPT TO:<{recipient}>" for recipient in recipients))


def dovecot_command(log):
    users = write("users", f"{USER}:{{PLAIN}}{PASSWORD}:65534:65534::{WORK}/mail\n")
    version = subprocess.check_output(["dovecot", "--version"], text=True).split()[0]
    if version.startswith("2.3"):
        own = (f"disable_plaintext_auth = no\nmail_location = maildir:~\npassdb {{\ndriver = passwd-file\nargs = {users}\n}}\n"
               f"userdb {{\ndriver = passwd-file\nargs = {users}\n}}\n")
    else:
        own = (f"dovecot_config_version = {version}\ndovecot_storage_version = {version}\nauth_allow_cleartext = yes\nmail_driver = maildir\n"
               f"mail_path = ~\npassdb passwd-file {{\npasswd_file_path = {users}\n}}\nuserdb passwd-file {{\npasswd_file_path = {users}\n}}\n")
    return "dovecot -F -c " + write("dovecot.conf", own + f"""protocols = imap
listen = *
ssl = no
log_path = {"syslog" if log == SYSLOG else WORK + "/" + log}
auth_mechanisms = plain login
auth_failure_delay = 0
service anvil {{
unix_listener anvil-auth-penalty {{
mode = 0
}}
}}
service auth {{
unix_listener {WORK}/auth {{
mode = 0666
}}
}}
""")


def dovecot(r):
    def imap(user, *passwords):
        talk(143, *("a AUTHENTICATE PLAIN " + plain(user, password) for password in passwords), "b LOGOUT")

    for log in SYSLOG, "dovecot.log":
        with r.daemon(dovecot_command(log), 143, log):
            r.logins(imap, "auth failed")
            r.attempt("three passwords", "dovecot=3", lambda: imap(USER, "a", "b", "c"))
            r.attempt("no attempt", "", lambda: talk(143))


def postfix_command(settings):
    sh("postconf -F '*/*/chroot=n'; newaliases")
    with open("/etc/postfix/main.cf", "w") as main:
        main.write("compatibility_level = 3.6\nmyhostname = host.example.org\nmydestination = example.org\nmynetworks = 127.0.0.1\n"
                   "inet_protocols = ipv4\nalias_maps =\nsmtpd_error_sleep_time = 0\nsmtpd_peername_lookup = no\n"
                   "smtpd_relay_restrictions = permit_sasl_authenticated reject_unauth_destination\n" + settings)
    return "trap 'postfix stop' TERM; postfix start; sleep 600"


def postfix(r):
    def with_logins():
        r.logins(smtp_login, "SASL PLAIN")
        r.attempt("AUTH LOGIN", "postfix=1", lambda: smtp("AUTH LOGIN", encode(USER), encode("wrong")))
        r.attempt("AUTH LOGIN for an unknown user", "postfix=1", lambda: smtp("AUTH LOGIN", encode("nobody-here"), encode("wrong")))
        r.attempt("a mechanism that is not offered", "postfix-abuse=1", lambda: smtp("AUTH NTLM"))

    via_dovecot = f"smtpd_sasl_auth_enable = yes\nsmtpd_sasl_type = dovecot\nsmtpd_sasl_path = {WORK}/auth\n"
    with r.daemon(dovecot_command("dovecot.log"), 143, "dovecot.log"), r.daemon(postfix_command(via_dovecot), 25, SYSLOG):
        with_logins()

    sh(f"echo {PASSWORD} | saslpasswd2 -p -c -u host.example.org {USER} && chmod 644 /etc/sasldb2 && mkdir -p /etc/postfix/sasl")
    write("/etc/postfix/sasl/smtpd.conf", "pwcheck_method: auxprop\nauxprop_plugin: sasldb\nmech_list: PLAIN LOGIN CRAM-MD5\n")
    via_cyrus = "smtpd_sasl_auth_enable = yes\nsmtpd_sasl_local_domain = host.example.org\ncyrus_sasl_config_path = /etc/postfix/sasl\n"
    with r.daemon(postfix_command(via_cyrus), 25, SYSLOG):
        with_logins()
        for user in USER, "nobody-here":
            r.attempt("CRAM-MD5 for " + user, "postfix=1", lambda: smtp("AUTH CRAM-MD5", encode(user + " " + 32 * "0")))

    with r.daemon(postfix_command(f"maillog_file_prefixes = {WORK}\nmaillog_file = {WORK}/maillog\n"), 25, "maillog"):
        r.attempt("AUTH where none is offered", "postfix-abuse=1", lambda: smtp_login(USER, "wrong"))
        r.attempt("relaying", "postfix=1", lambda: send_to("b@example.com"))
        r.attempt("one unknown recipient", "", lambda: send_to("typo@example.org"))
        r.attempt("HTTP", "postfix=1", lambda: talk(25, "GET / HTTP/1.1"))
    with r.daemon(postfix_command(""), 25, SYSLOG):
        r.attempt("five unknown recipients", "postfix-abuse=4", lambda: send_to(*(f"u{i}@example.org" for i in range(5))))


def exim4(r):
    sh("mkdir -p /var/spool/exim4 && chown Debian-exim /var/spool/exim4")
    for path, log in (f"{WORK}/%slog", "mainlog"), ("syslog", SYSLOG):
        config = write("config", f"""primary_hostname = host.example.org
log_file_path = {path}
keep_environment =
tls_advertise_hosts =
disable_ipv6 = true
acl_smtp_rcpt = rcpt
begin acl
rcpt:
  require message = relay not permitted
          domains = example.org
  accept
begin authenticators
plain_server:
  driver = plaintext
  public_name = PLAIN
  server_condition = ${{if eq{{$auth3}}{{{PASSWORD}}}}}
  server_set_id = $auth2
""")
        with r.daemon(f"/opt/rivals/usr/sbin/exim4 -C {config} -bdf", 25, log):
            r.logins(smtp_login, "authenticator failed")
            r.attempt("another's address as HELO", "exim4=1", lambda: talk(25, f"EHLO [{VICTIM}]", "AUTH PLAIN " + plain(USER, "wrong"), "QUIT"))
            r.attempt("relaying", "exim4=1", lambda: send_to("b@example.com"))


DAEMONS = {
    "dovecot": (dovecot, "dovecot-core"),
    "postfix": (postfix, "postfix", "dovecot-core", "sasl2-bin"),
    "exim4": (exim4, "exim4-daemon-light"),
}
