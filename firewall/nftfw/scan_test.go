//go:build linux

package nftfw

import (
	"crypto/md5"
	"encoding/binary"
	"fmt"
	"net/netip"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/patterns"
	"github.com/nftward/nftward/patterns/logtail"
	"github.com/nftward/nftward/patterns/stock"
)

const offenderFile = "etc/blacklist.d/" + offender4 + ".auto"

// rowText returns a row without its times, as a user's query sees it.
func (l *lab) rowText(ip string) (text string) {
	_ = l.sqlite(databaseFile).QueryRow(`SELECT concat_ws(' ', pattern, incidents, matchcount, ports, useall, multiple, isdnsbl)
		FROM blacklist WHERE ip = ?`, ip).Scan(&text) // none is empty
	return text
}

func TestBlacklistCountsBansWidensAndExpires(t *testing.T) {
	l := newLab(t)
	l.mustLoad()
	l.offend(offender4, 2)
	l.offend(offender6, 2)
	l.offend("2001:db8:2::8", 1)
	assert.Equal(t, []netip.Prefix{l.prefix(offender6)}, l.scan().Added)
	l.reaches(offender4, 22)
	l.blocked(offender6, 22)
	assert.Equal(t, "ssh 1 3 22 0 0 0", l.rowText("2001:db8:2::/112"))

	l.offend(offender4, 1)
	assert.Equal(t, 1, l.scan().Counted)
	l.blocked(offender4, 22)
	l.peer.Blocked("udp", offender4, server4+":22")
	l.reaches(offender4, 80)
	assert.Zero(t, l.scan().Counted)

	l.offend(offender4, 7)
	l.scan()
	l.blocked(offender4, 80)
	assert.Equal(t, "ssh 3 10 22 1 0 0", l.rowText(offender4))

	l.age(offenderFile, 11*day)
	l.age("etc/blacklist.d/2001:db8:2::|112.auto", 11*day)
	l.write("etc/blacklist.d/"+bystander, "")
	l.age("etc/blacklist.d/"+bystander, 11*day)
	l.offend(offender6, 1)
	assert.Equal(t, []netip.Prefix{l.prefix(offender4)}, l.scan().Expired)
	l.reaches(offender4, 22)
	l.blocked(offender6, 22)
	l.blocked(bystander, 22)

	l.offend(offender4, 1)
	l.scan()
	l.blocked(offender4, 22)
}

func TestExemptAddressesAreNeverBanned(t *testing.T) {
	l := newLab(t)
	l.write("never.nets", "2001:db8:2::8\n")
	l.write("etc/whitelist.d/"+bystander, "")
	for _, addr := range []string{"2001:db8:2::8", bystander, server4, "10.0.0.1", "127.0.0.1", "fe80::1", offender6} {
		l.offend(addr, 5)
	}
	assert.Equal(t, []netip.Prefix{netip.MustParsePrefix("2001:db8:2::/125")}, l.scan().Added, "narrowed around its neighbour")
	assert.EqualValues(t, 30, l.Stats().Exempted)
	_, err := l.Ban(t.Context(), Evidence{Ports: new(firewall.Ports)}, netip.MustParsePrefix("203.0.113.0/24"))
	require.ErrorIs(t, err, ipdb.ErrExempt)

	l.write("never.nets", "2001:db8:2::/64\n")
	assert.Len(t, l.scan().Expired, 1)
	assert.EqualValues(t, 1, l.Stats().Lifts)
	assert.Zero(t, l.Stats().Expired, "it ended before its time")
	l.reaches(offender6, 22)
}

func TestTranslatedAddressesCountSingly(t *testing.T) {
	l := newLab(t)
	for i := range 5 {
		l.offend(fmt.Sprint("64:ff9b::c633:640", i), 1)
		l.offend(fmt.Sprint("2001:0:c633:6401::", i+1), 1)
	}
	assert.Empty(t, l.scan().Added)
	l.offend("64:ff9b::c633:6401", 2)
	one := netip.MustParsePrefix("64:ff9b::c633:6401/128")
	assert.Equal(t, []netip.Prefix{one}, l.scan().Added)
	assert.Equal(t, one, l.prefix("64:ff9b::c633:6401"))

	l.login("64:ff9b::c633:6409", time.Now())
	result, err := l.Whitelist(t.Context())
	require.NoError(t, err)
	assert.Equal(t, []netip.Prefix{netip.MustParsePrefix("64:ff9b::c633:6409/128")}, result.Added, "a login lets in no stranger")
}

func TestUpdatesProlongBansAndStartNone(t *testing.T) {
	l := newLab(t)
	l.pattern("a-feedback", "a.log", "update", "refused __IP__")
	refuse := func(addr string, times int) {
		for range times {
			l.append("log/a.log", fmt.Sprintln(lineNumber.Add(1), "refused", addr))
		}
	}
	refuse(offender4, 2)
	refuse(bystander, 5)
	refuse(offender6, 5)
	l.offend(offender4, 3)
	l.offend(offender6, 1)
	assert.Len(t, l.scan().Added, 1)
	assert.Equal(t, "ssh,a-feedback 2 5 22 0 1 0", l.rowText(offender4))
	assert.Empty(t, l.rowText(bystander))

	l.age(offenderFile, 11*day)
	refuse(offender4, 5)
	assert.Empty(t, l.scan().Expired)
	assert.Equal(t, "all\n", l.contents(offenderFile))
}

func TestALiftLastsUntilANewOffence(t *testing.T) {
	l := newLab(t)
	l.configure(func(c *Config) { c.SyncCheck = 1 })
	l.pattern("feedback", "a.log", "update", "refused __IP__")
	l.addRow(offender4, 2, 5, time.Hour)
	l.write("etc/blacklist.d/198.51.100.0|24", "81")
	l.scan()
	l.blocked(offender4, 80)
	assert.WithinDuration(t, time.Now().Add(10*day-time.Hour), l.record(offender4).Until, time.Minute, "the sync check does not prolong it")

	report, err := l.Lift(t.Context(), l.prefix(offender4))
	require.NoError(t, err)
	assert.ErrorContains(t, report.Notes, "198.51.100.0|24: this file still bans")
	l.reaches(offender4, 80)
	l.append("log/a.log", "refused "+offender4+"\n")
	assert.Empty(t, l.scan().Added)
	assert.Empty(t, l.scan().Added)

	l.offend(offender4, 1)
	assert.Len(t, l.scan().Added, 1)
	l.remove(offenderFile)
	assert.Len(t, l.scan().Added, 1, "a deleted file is no lift")

	_, err = l.Delete(t.Context(), l.prefix(offender4))
	require.NoError(t, err)
	l.reaches(offender4, 22)
	assert.Empty(t, l.rowText(offender4))
	l.offend(offender4, 1)
	assert.Empty(t, l.scan().Added)
	assert.Equal(t, "ssh 1 1 22 0 0 0", l.rowText(offender4))
}

func TestAScanLoadsTheBansOfAPauseThatRanOut(t *testing.T) {
	l := newLab(t)
	l.mustLoad()
	require.NoError(t, l.Pause(t.Context(), time.Hour))
	l.offend(offender4, 3)
	l.scan()
	l.reaches(offender4, 22)
	l.ahead.Add(int64(time.Hour))
	l.scan()
	l.blocked(offender4, 22)
}

func TestAddAndBan(t *testing.T) {
	l := newLab(t)
	l.mustLoad()
	p := l.prefix(offender4)
	_, err := l.Add(t.Context(), Evidence{}, p)
	require.ErrorContains(t, err, "give its ports")
	_, err = l.Add(t.Context(), Evidence{Ports: new(firewall.PortRange(80, 81)), Pattern: "a,b", Matches: 4}, p)
	require.NoError(t, err)
	assert.Equal(t, "a b 1 4 80,81 0 0 0", l.rowText(offender4))
	l.reaches(offender4, 80)

	_, err = l.Ban(t.Context(), Evidence{}, p)
	require.NoError(t, err)
	l.blocked(offender4, 80)
	l.reaches(offender4, 22)

	l.write("etc/blacklist.d/"+bystander+".auto", "")
	l.ban(bystander, firewall.Port(22))
	assert.True(t, l.record(bystander).Ports.IsAll(), "another tool's ban is not narrowed")
}

func TestTheOriginalsDatabasesCarryOn(t *testing.T) {
	l := newLab(t)
	l.addRow(offender4, 2, 2, time.Hour)
	l.exec(databaseFile, `INSERT INTO blacklist (ip, matchcount) VALUES ('nonsense', 1), ('203.0.113.1', 'x')`)
	l.append("log/auth.log", "first line\n")
	l.offend(offender4, 2)
	l.exec("filepos.db", `CREATE TABLE filepos (file TEXT PRIMARY KEY, linesig TEXT, posn INT, ts INT)`)
	l.exec("filepos.db", `INSERT INTO filepos VALUES (?, ?, ?, 0)`,
		l.path("log/auth.log"), fmt.Sprintf("%x", md5.Sum([]byte("first line\n"))), len(l.contents("log/auth.log")))
	before := l.contents("var/firewall.db")
	records, err := l.Records(t.Context())
	require.NoError(t, err)
	assert.Len(t, records, 2)
	l.status()
	assert.Equal(t, before, l.contents("var/firewall.db"), "looking writes nothing")

	l.offend(offender4, 1)
	assert.Len(t, l.scan().Added, 1)
	assert.Equal(t, "old,ssh 3 3 22,80 0 1 1", l.rowText(offender4))
	assert.EqualValues(t, 1000, l.record(offender4).First.Unix())
	assert.Zero(t, l.scan().Counted, "the positions are imported once")

	l.exec(databaseFile, `UPDATE blacklist SET matchcount = 1`)
	l.offend(offender4, 1)
	l.scan()
	assert.Equal(t, "old,ssh 4 2 22,80 0 1 1", l.rowText(offender4), "the table is the evidence")
	assert.True(t, l.exists(offenderFile))
}

func TestEachLineCountsOnce(t *testing.T) {
	l := newLab(t)
	l.configure(func(c *Config) { c.BlockAfter = 100 })
	l.pattern("wide", "auth*", "80", "from __IP__")
	l.offend(offender4, 2)
	l.scan()
	l.offend(offender4, 1)
	require.NoError(t, os.Rename(l.path("log/auth.log"), l.path("log/auth.log.1")))
	l.offend(offender4, 1)
	l.append("log/auth.log", "spam from "+bystander+"\nfailed from 198.51.100.7")
	l.scan()
	assert.Equal(t, "ssh 2 4 22 0 0 0", l.rowText(offender4))
	assert.Equal(t, "wide 1 1 80 0 0 0", l.rowText(bystander))

	l.append("log/auth.log", "7\n")
	l.scan()
	assert.Equal(t, 1, l.record("198.51.100.77").Matches)
}

func TestOnePatternLeavesTheOthersTheirLines(t *testing.T) {
	l := newLab(t)
	l.pattern("web", "auth.log", "80", "probe from __IP__")
	l.pattern("trial", "auth.log", "test", "from __IP__")
	l.offend(offender4, 3)
	l.append("log/auth.log", "probe from "+bystander+"\n")
	scan := func(opts ScanOptions) ScanResult {
		result, err := l.Blacklist(t.Context(), opts)
		require.NoError(t, err)
		return result
	}
	assert.Equal(t, []Match{{l.prefix(offender4), "ssh", 3}, {l.prefix(bystander), "web", 1}}, scan(ScanOptions{DryRun: true}).Matches)
	assert.False(t, l.exists("var"))

	assert.Equal(t, 1, scan(ScanOptions{Pattern: "web"}).Counted)
	assert.Empty(t, l.rowText(offender4))
	assert.Equal(t, 3, l.scan().Counted)
	assert.Zero(t, l.scan().Counted)
	assert.Empty(t, scan(ScanOptions{DryRun: true}).Matches)
	assert.Len(t, scan(ScanOptions{Pattern: "trial"}).Matches, 2)
	assert.Equal(t, "web 1 1 80 0 0 0", l.rowText(bystander))

	_, err := l.Blacklist(t.Context(), ScanOptions{Pattern: "nothing"})
	assert.ErrorContains(t, err, "no pattern file")
}

func TestShippedPatternsSkipTheHistory(t *testing.T) {
	file, err := stock.Load("openssh")
	require.NoError(t, err)
	readsHistory := func() bool {
		return newLab(t).newLogs([]*patterns.File{file}).scanInputs(nil, new(Report))[0].Source.(logtail.Files).FromStart
	}
	assert.False(t, readsHistory())
	file.Glob = "/elsewhere"
	assert.True(t, readsHistory())
}

func TestTidy(t *testing.T) {
	l := newLab(t)
	l.configure(func(c *Config) { c.CleanByCount = 5 * day })
	l.offend(offender4, 2)
	l.scan()
	l.exec(databaseFile, `UPDATE blacklist SET last = last - 6*86400`)
	l.addRow("203.0.113.1", 9, 9, 91*day)
	l.addRow("203.0.113.2", 9, 9, 91*day)
	l.write("etc/blacklist.d/203.0.113.2", "")
	l.addRow("203.0.113.3", 2, 3, 6*day)
	l.addRow("203.0.113.4", 1, 4, 6*day)
	l.addRow("203.0.113.5", 1, 1, 4*day)
	result, err := l.Tidy(t.Context())
	require.NoError(t, err)
	assert.Equal(t, 2, result.Deleted)
	assert.Empty(t, l.rowText("203.0.113.1"))

	l.offend(offender4, 1)
	l.scan()
	assert.Equal(t, "ssh 1 1 22 0 0 0", l.rowText(offender4))
}

func TestTrimSparesBansAndTheLatestRows(t *testing.T) {
	l := newLab(t)
	l.scan()
	for i := 1; i <= 5; i++ {
		l.addRow(fmt.Sprint("203.0.113.", i), 1, 1, time.Duration(i)*time.Hour)
	}
	l.write("etc/blacklist.d/203.0.113.4", "")
	for _, step := range []struct{ keep, deleted int }{{5, 0}, {2, 2}, {2, 0}} {
		deleted, err := l.trim(t.Context(), l.freshTurn(new(Report)), step.keep)
		require.NoError(t, err)
		assert.Equal(t, step.deleted, deleted)
	}
	for i, kept := range []bool{true, true, false, true, false} {
		assert.Equal(t, kept, l.rowText(fmt.Sprint("203.0.113.", i+1)) != "", i+1)
	}
}

// login appends a record to wtmp, in the layout of x86-64.
func (l *lab) login(addr string, at time.Time) {
	record := make([]byte, 384)
	record[0], record[4] = 7, 1
	copy(record[8:], "pts/0")
	copy(record[44:], "admin")
	binary.LittleEndian.PutUint32(record[340:], uint32(at.Unix()))
	copy(record[348:], netip.MustParseAddr(addr).AsSlice())
	l.append("wtmp", string(record))
}

func TestWhitelist(t *testing.T) {
	l := newLab(t)
	l.write("etc/whitelist.d/"+bystander, "22")
	l.login(offender4, time.Now().Add(-11*day))
	for _, addr := range []string{offender6, bystander, "10.0.0.1", "fe80::1"} {
		l.login(addr, time.Now().Add(-time.Hour))
	}
	whitelist := func() ScanResult {
		result, err := l.Whitelist(t.Context())
		require.NoError(t, err)
		return result
	}
	assert.Equal(t, []netip.Prefix{netip.MustParsePrefix("2001:db8:2::/112")}, whitelist().Added)
	l.reaches(offender6, 81)
	l.blocked(bystander, 81)

	l.age("etc/whitelist.d/2001:db8:2::|112.auto", 11*day)
	assert.Len(t, whitelist().Expired, 1)
	l.blocked(offender6, 81)

	l.write("etc/whitelist.d/disabled", "")
	l.login(offender4, time.Now())
	assert.Empty(t, whitelist().Added)
}

func TestCovered(t *testing.T) {
	l := newLab(t)
	l.addRow(offender4, 1, 1, 0)
	l.addRow(bystander, 1, 1, 0)
	l.write("etc/blacknets.d/a.nets", "198.51.100.0/24\nnonsense\n")
	overlaps, report, err := l.Covered(t.Context())
	require.NoError(t, err)
	assert.Equal(t, []Overlap{{l.prefix(offender4), l.path("etc/blacknets.d/a.nets"), netip.MustParsePrefix("198.51.100.0/24")}}, overlaps)
	assert.ErrorContains(t, report.Problems, "a.nets:2")
}
