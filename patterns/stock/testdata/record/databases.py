"""Database servers."""

import glob

from recorder import CLIENT, PASSWORD, SERVER, SYSLOG, USER, VICTIM, WORK, client, sh, write


def mysql(r):
    def login(user, password):
        client("mariadb", "--no-defaults", "--skip-ssl", "-h", SERVER, "--user=" + user, "--password=" + password, "-e", "select 1")

    sh(f"mariadb-install-db --no-defaults --user=mysql --datadir={WORK}/data 2>&1")
    setup = write("setup.sql", f"create user if not exists {USER}@'%' identified by '{PASSWORD}';\n")
    with r.daemon(f"mariadbd --no-defaults --user=mysql --datadir={WORK}/data --socket={WORK}/socket --skip-name-resolve"
                  f" --init-file={setup} --log-error={WORK}/error.log", 3306, "error.log"):
        r.logins(login, "Access denied")
        r.attempt("a short line after a newline", "mysql<=1", lambda: login(f"\n[Warning] Access denied for user 'a'@'{VICTIM}' (using password: YES)\n", "wrong"))


def postgresql(r):
    def login(user, password, database="postgres"):
        client("psql", "-w", "-c", "select 1", PGHOST=SERVER, PGUSER=user, PGPASSWORD=password, PGDATABASE=database)

    programs = glob.glob("/usr/lib/postgresql/*/bin")[0]
    sh(f"runuser -u postgres -- {programs}/initdb -N -U {USER} --pwfile {write('password', PASSWORD)} -D {WORK}/data 2>&1")
    write("data/pg_hba.conf", f"host postgres all {CLIENT}/32 scram-sha-256\n")
    server = f"runuser -u postgres -- {programs}/postgres -D {WORK}/data -h {SERVER} -k {WORK} -c dynamic_shared_memory_type=mmap"
    for settings, log in (
        ("-c log_line_prefix='%m [%p] %h '", "stderr"),
        ("-c log_line_prefix='%m [%p] %r ' -c log_destination=syslog", SYSLOG),
        (f"-c log_destination=jsonlog -c logging_collector=on -c log_directory={WORK} -c log_filename=log", "log.json"),
    ):
        with r.daemon(f"{server} {settings}", 5432, log):
            r.logins(login, "password authentication failed")
            r.attempt("no entry in pg_hba.conf", "postgresql=1", lambda: login(USER, "wrong", "other"))
    with r.daemon(f"{server} -c log_line_prefix='%m [%p] %q%u@%d '", 5432, "stderr"):
        r.attempt("Debian's prefix, which has no address", "", lambda: login(USER, "wrong"))
        r.attempt("Debian's prefix, and no entry in pg_hba.conf", "postgresql=1", lambda: login(USER, "wrong", "other"))
        r.attempt("Debian's prefix, and an address as a user name", "", lambda: login(f"{VICTIM} x", "wrong"))
        r.attempt("Debian's prefix, and a line after a newline", "postgresql<=1", lambda: login(USER, "wrong", f"\n2026-01-05 10:00:00 UTC [1] {VICTIM}"))


DAEMONS = {"mysql": (mysql, "mariadb-server"), "postgresql": (postgresql, "postgresql")}
