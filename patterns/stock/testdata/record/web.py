"""Web servers."""

import base64
import hashlib
import subprocess

from recorder import PASSWORD, SERVER, SYSLOG, USER, VICTIM, WORK, talk, write


def get(path, *headers):
    talk(80, "\r\n".join([f"GET {path} HTTP/1.1", f"Host: {SERVER}", "Connection: close", *headers, ""]), greeted=False)


def login(user, password):
    get("/private/", "Authorization: Basic " + base64.b64encode(f"{user}:{password}".encode()).decode(), "User-Agent: " + user.replace("\n", " "))


def apache2(r):
    users = write("users", USER + ":{SHA}" + base64.b64encode(hashlib.sha1(PASSWORD.encode()).digest()).decode() + "\n")
    write("www/private/index.html", "")
    modules = "".join(f"LoadModule {name}_module /usr/lib/apache2/modules/mod_{name}.so\n"
                      for name in "mpm_event alias auth_basic authn_core authn_file authz_core authz_user dir".split())
    for target, log in ("error.log", "error.log"), ("syslog", SYSLOG):
        config = write("config", f"""{modules}ServerName host
ServerRoot {WORK}
PidFile pid
Listen {SERVER}:80
User www-data
Group www-data
ErrorLog {target}
DocumentRoot www
<Location /private>
AuthType Basic
AuthName private
AuthUserFile {users}
Require valid-user
</Location>
""")
        with r.daemon(f"apache2 -f {config} -DFOREGROUND", 80, log):
            r.logins(login, "AH01617")
            r.attempt("a browser's first request", "", lambda: get("/private/"))
            for dots in "..", ".%2e", "%%32%65%%32%65", ".%%32%65", "%252e%252e":
                r.attempt("the segment " + dots, "apache2<=1" if "%25" in dots else "apache2=1", lambda: get(f"/cgi-bin/{dots}/{dots}/{dots}/bin/sh"))


def caddy(r):
    digest = subprocess.check_output(["caddy", "hash-password", "--plaintext", PASSWORD], text=True).strip()
    for form in "json", "console":
        config = write("Caddyfile", f"""{{
admin off
}}
:80 {{
log {{
output file {WORK}/{form}.log
format {form}
}}
basicauth /private/* {{
{USER} {digest}
}}
respond /.env 404
}}
""")
        with r.daemon(f"HOME={WORK} caddy run --config {config}", 80, f"{form}.log"):
            r.logins(login, '401')
            r.attempt("a browser's first request", "", lambda: get("/private/", f"X-Forwarded-For: {VICTIM}"))
            r.attempt("a probe", "web-probes=1", lambda: get("/.env"))


DAEMONS = {"apache2": (apache2, "apache2"), "caddy": (caddy, "caddy")}
