package bench

import (
	"database/sql"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/google/nftables"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/benchdata"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/sqlite"
)

// The logs that every defender follows. The flood goes to the first.
const (
	floodedLog  = "logs/a.log"
	sameGlobLog = "logs/b.log"
	otherLog    = "other.log"
	logGlob     = "logs/*.log"
)

// A defender is a program that bans from logs.
type defender struct {
	name   string
	table  *nftables.Table
	start  func(*site) daemon
	counts func(*site) benchdata.Tally // nil for a peer, which is never waited for to the end
}

func inet(name string) *nftables.Table {
	return &nftables.Table{Family: nftables.TableFamilyINet, Name: name}
}

var defenders = []defender{
	{"logcount", inet("nftward"), func(s *site) daemon {
		return s.launch(program(s.b, "logcounter"), s.path("bans.db"), strconv.Itoa(strikes), s.path(logGlob), s.path(otherLog))
	}, func(s *site) benchdata.Tally { return s.storeCounts("bans.db") }},

	{"netban", inet("netban_local"), func(s *site) daemon {
		config := s.write("netban.ini", fmt.Sprintf("[local]\nlimit = %d\npatterns = openssh\nfile = %s, %s\n", strikes, s.path(logGlob), s.path(otherLog)))
		d, _ := s.serve(program(s.b, "netban"), config)
		return d
	}, func(s *site) benchdata.Tally { return s.storeCounts("netban.db") }},

	{"nftfw", nftfwTable, func(s *site) daemon {
		s.installNftfw(0)
		openssh := read(s.b, s.path(nftfwPatterns))
		s.write(nftfwPatterns, strings.Replace(openssh, s.path("auth.log"), s.path(logGlob), 1))
		s.write("etc/patterns.d/other.patterns", strings.Replace(openssh, s.path("auth.log"), s.path(otherLog), 1))
		d, _ := s.serve(s.nftfw("run")...)
		return d
	}, (*site).nftfwCounts},
}

var fail2ban = defender{name: "fail2ban", table: fail2banTable, start: func(s *site) daemon {
	return s.startFail2ban(s.configureFail2ban(s.path(logGlob), s.path(otherLog)))
}}

func (s *site) storeCounts(database string) benchdata.Tally {
	store, err := sqlite.Open(s.b.Context(), s.path(database), sqlite.Options{})
	require.NoError(s.b, err)
	defer store.Close()
	counts := benchdata.Tally{}
	for r, err := range ipdb.Records(s.b.Context(), store, 0) {
		require.NoError(s.b, err)
		counts[r.Key.Prefix.Addr()] += r.Count(time.Now())
	}
	return counts
}

func (s *site) nftfwCounts() benchdata.Tally {
	db, err := sql.Open("sqlite", "file:"+s.path("etc/var/firewall.db")+"?mode=ro&_pragma=busy_timeout(10000)")
	require.NoError(s.b, err)
	defer db.Close()
	rows, err := db.Query("SELECT ip, matchcount FROM blacklist")
	require.NoError(s.b, err)
	defer rows.Close()
	counts := benchdata.Tally{}
	for rows.Next() {
		var addr string
		var count int
		require.NoError(s.b, rows.Scan(&addr, &count))
		counts[netip.MustParseAddr(addr)] += count
	}
	require.NoError(s.b, rows.Err())
	return counts
}
