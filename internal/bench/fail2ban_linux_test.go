package bench

import (
	"database/sql"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/google/nftables"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/benchdata"
	"github.com/nftward/nftward/internal/testenv"
)

var fail2banTable = inet("f2b-table")

func fail2banName(b *testing.B) string {
	return "fail2ban " + version(b, "fail2ban-regex")
}

// configureFail2ban sets up one jail, and returns the server's command line.
func (s *site) configureFail2ban(logs ...string) []string {
	for _, dir := range []string{"action.d", "filter.d"} {
		require.NoError(s.b, os.CopyFS(s.path(dir), os.DirFS(testenv.Unpacked(s.b, "/etc/fail2ban/"+dir))))
	}
	s.write("fail2ban.conf", fmt.Sprintf(`[Definition]
loglevel = INFO
logtarget = STDERR
syslogsocket = auto
allowipv6 = yes
socket = %[1]s/socket
pidfile = %[1]s/pid
dbfile = %[1]s/fail2ban.db
dbpurgeage = 1d
`, s.dir))
	s.write("jail.conf", fmt.Sprintf(`[sshd]
enabled = true
backend = pyinotify
filter = sshd
logpath = %s
maxretry = %d
bantime = 6h
usedns = no
ignoreself = false
action = nftables[name=sshd, port=22, protocol=tcp, blocktype="reject with tcp reset"]
`, strings.Join(logs, "\n  "), strikes))
	return []string{testenv.Tool(s.b, "fail2ban-server"), "-f", "-x", "-c", s.dir, "start"}
}

func (s *site) startFail2ban(args []string) daemon {
	d := s.launch(args...)
	for !strings.Contains(read(s.b, s.path("daemon.log")), "Jail 'sshd' started") {
		require.Less(s.b, time.Since(d.began), time.Minute, "fail2ban did not start")
		time.Sleep(100 * time.Millisecond)
	}
	return d
}

// storeInFail2ban gives its database n bans, and returns the server's command line.
func (s *site) storeInFail2ban(n int) []string {
	args := s.configureFail2ban(s.path("auth.log"))
	d := s.startFail2ban(args) // to make its database
	require.NoError(s.b, d.Process.Signal(syscall.SIGTERM))
	_ = d.Wait()
	s.insert("fail2ban.db", n, `INSERT INTO bips (ip, jail, timeofban, bantime, bancount, data)
		VALUES (?, 'sshd', unixepoch(), 21600, 1, '{"matches": [], "failures": 3}')`)
	return args
}

// againstFail2bansStart returns the figure for our start with n bans.
func againstFail2bansStart(b *testing.B, n int, ours cost) figure {
	limit := 5 * time.Minute
	if *trial {
		limit = 10 * time.Second
	}
	f := figure{Ours: ours, PeerName: fail2banName(b)}
	var restored int
	f.Peer, restored = newSite(b).restartFail2ban(n, limit)
	if f.CutOff = restored < n; f.CutOff {
		f.PeerName += fmt.Sprintf(" (cut off at %s bans)", number(float64(restored)))
	}
	return f
}

// restartFail2ban stores n bans, and gives fail2ban so long to put them in the kernel.
func (s *site) restartFail2ban(n int, limit time.Duration) (_ cost, restored int) {
	d := s.launch(s.storeInFail2ban(n)...)
	for restored < n && time.Since(d.began) < limit {
		time.Sleep(250 * time.Millisecond)
		if set, err := s.kernel.Set(fail2banTable, "addr-set-sshd"); err == nil {
			restored = set.Count
		}
	}
	took := cost{time.Since(d.began).Seconds(), d.stop()}
	if restored == 0 { // older kernels do not count
		elements, err := s.kernel.Elements(s.b.Context(), &nftables.Set{Table: fail2banTable, Name: "addr-set-sshd"})
		require.NoError(s.b, err)
		restored = len(elements)
		require.Less(s.b, restored, n, "this kernel does not show when fail2ban finished")
	}
	require.Positive(s.b, restored, "fail2ban restored nothing")
	return took, restored
}

// insert runs a statement in a database for each of n stored addresses.
func (s *site) insert(database string, n int, statement string) {
	db, err := sql.Open("sqlite", s.path(database))
	require.NoError(s.b, err)
	defer db.Close()
	tx, err := db.Begin()
	require.NoError(s.b, err)
	for i := range n {
		_, err := tx.Exec(statement, benchdata.Scattered(i).String())
		require.NoError(s.b, err)
	}
	require.NoError(s.b, tx.Commit())
}
