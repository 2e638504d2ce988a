"""Makes real daemons log failed logins. scripts/record-daemon-logs runs this in a guest."""

import subprocess
import sys
import traceback

import databases
import mail
import recorder
import remote
import web

daemons = {**remote.DAEMONS, **mail.DAEMONS, **databases.DAEMONS, **web.DAEMONS}
recorder.set_up_host()
failed = []
for name in sys.argv[1:] or daemons:
    print("Recording", name, flush=True)
    record, *packages = daemons[name]
    try:
        record(recorder.Recorder(name, packages))
    except Exception:
        failed.append(name)
        traceback.print_exc()
        subprocess.run(f"tail {recorder.WORK}/stderr {recorder.WORK}/*log {recorder.SYSLOG}", shell=True)
sys.exit(f"Failed: {failed}" if failed else 0)
