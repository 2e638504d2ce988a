package fail2ban_test

import (
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/testenv"
	"github.com/nftward/nftward/patterns/fail2ban"
)

// requireAsFail2ban compares each failure's offender, user and time with what fail2ban-regex prints.
func requireAsFail2ban(t *testing.T, dir, name, log string) {
	path := filepath.Join(t.TempDir(), "log")
	require.NoError(t, os.WriteFile(path, []byte(log), 0o600))
	peer := exec.CommandContext(t.Context(), testenv.Tool(t, "fail2ban-regex"), "-c", dir, "--usedns", "raw", "-o", "<fid> <F-USER> <time>", path, name)
	want, err := peer.Output()
	require.NoError(t, err, "%s", want)

	filter, err := fail2ban.Load(dir, name)
	require.NoError(t, err)
	filter.Hosts = fail2ban.HostsRaw
	d, err := fail2ban.NewDetector(filter, fail2ban.Options{})
	require.NoError(t, err)
	var got strings.Builder
	for f := range d.Scan(t.Context(), []byte(log)) {
		fmt.Fprintf(&got, "%s %s %d\n", f.ID(), f.Fields()["user"], f.Time().Unix())
	}
	require.Greater(t, got.Len(), 100)
	require.Equal(t, strings.ReplaceAll(string(want), ".0\n", "\n"), got.String())
}

// randomLog has verbs in its messages for a user and an address. A process has one address.
func randomLog(program string, processes int, messages ...string) string {
	r := rand.New(rand.NewPCG(3, 4))
	var log strings.Builder
	for i := range 4000 {
		pid := i/10 + r.IntN(processes)
		user := []string{"root", "root", "root", "root", "bob", "a b"}[r.IntN(6)]
		fmt.Fprintf(&log, "2025-03-01 %02d:%02d:%02d gate %s[%d]: ", i/3600, i/60%60, i%60, program, pid)
		fmt.Fprintf(&log, messages[r.IntN(len(messages))]+"%.0[1]s\n", user, fmt.Sprint("192.0.2.", pid%250))
	}
	return log.String()
}

func TestSessionsAgreeWithFail2ban(t *testing.T) {
	for _, processes := range []int{3, 300} { // the second is more than are remembered
		log := randomLog("sshd", processes,
			"Connection from %[2]s port 4711 on 192.0.2.251 port 22",
			"Failed password for %s from %s port 4711 ssh2",
			"Failed publickey for %s from %s port 4711 ssh2: ED25519 SHA256:x",
			"Invalid user %s from %s port 4711",
			"Accepted publickey for %s from %s port 4711 ssh2",
			"Connection closed by authenticating user %s %s port 4711 [preauth]",
			"Connection closed by %[2]s port 4711",
			"Received disconnect from %[2]s port 4711:11: Bye Bye [preauth]",
			"Disconnecting: Too many authentication failures [preauth]",
			"User %s not allowed because account is locked",
			"error: kex_exchange_identification: Connection closed by remote host",
			"pam_unix(sshd:auth): authentication failure; logname= uid=0 euid=0 tty=ssh ruser= rhost=%[2]s  user=%[1]s",
			"Server listening on 0.0.0.0 port 22.",
		)
		for _, mode := range []string{"normal", "aggressive"} {
			t.Run(fmt.Sprint(mode, processes), func(t *testing.T) {
				requireAsFail2ban(t, testenv.Unpacked(t, configDir), "sshd[mode="+mode+"]", log)
			})
		}
	}
}

func writeFilter(t *testing.T, text string) (dir string) {
	dir = t.TempDir()
	require.NoError(t, os.Mkdir(filepath.Join(dir, "filter.d"), 0o700))
	require.NoError(t, os.WriteFile(filepath.Join(dir, "filter.d", "own.conf"), []byte(text), 0o600))
	return dir
}

func TestOwnFiltersAgreeWithFail2ban(t *testing.T) {
	log := randomLog("app", 3, "hello %[2]s", "wrong %s", "wrong %s at %s", "welcome %s", "welcome %s at %s", "tries %s", "bye", "bye %[2]s")
	for name, text := range map[string]string{
		"a login that keeps the session": `
prefregex = ^ gate <F-MLFID>app\[\d+\]</F-MLFID>: <F-CONTENT>.+</F-CONTENT>$
failregex = ^<F-NOFAIL>hello</F-NOFAIL> <ADDR>$
            ^wrong <F-USER>\w+</F-USER>(?: at <ADDR>)?$
            ^<F-MLFGAINED><F-NOFAIL>welcome</F-NOFAIL></F-MLFGAINED> <F-USER>\w+</F-USER>(?: at <ADDR>)?$
            ^<F-NOFAIL>tries</F-NOFAIL> <F-ALT_USER>\w+</F-ALT_USER>$
            ^<F-NOFAIL><F-MLFFORGET>bye</F-MLFFORGET></F-NOFAIL>(?: <ADDR>)?$`,
		"lines in a window": `
maxlines = 6
failregex = ^ gate app\[(?P<pid>\d+)\]: hello <ADDR><SKIPLINES> gate app\[(?P=pid)\]: wrong <F-USER>\w+</F-USER>$
            ^.*: tries \w+\n.*: bye <ADDR>$
ignoreregex = 192\.0\.2\.\d*7\b`,
		"identities that are no address": `
failregex = : wrong <F-ID>[^\n]+?</F-ID>(?: at <F-USER>\S+</F-USER>)?$
            : welcome <F-ID>\w+</F-ID> at <F-TUPLE_ID_1>\S+</F-TUPLE_ID_1>$
ignoreregex = bob at`,
	} {
		t.Run(name, func(t *testing.T) { requireAsFail2ban(t, writeFilter(t, "[Definition]"+text), "own", log) })
	}
}
