package fail2ban_test

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/testenv"
	"github.com/nftward/nftward/patterns/fail2ban"
)

func exprs(texts ...string) (all []fail2ban.Expr) {
	for _, text := range texts {
		all = append(all, fail2ban.Expr{Text: text})
	}
	return all
}

func ids(t *testing.T, d *fail2ban.Detector, lines string) (all []string) {
	for f := range d.Scan(t.Context(), []byte(lines)) {
		all = append(all, f.ID())
	}
	return all
}

var noon = time.Date(2026, time.March, 10, 12, 0, 0, 0, time.UTC)

func detector(t *testing.T, filter fail2ban.Filter) *fail2ban.Detector {
	filter.Zone = time.UTC
	d, err := fail2ban.NewDetector(&filter, fail2ban.Options{Now: func() time.Time { return noon }})
	require.NoError(t, err)
	return d
}

func TestDates(t *testing.T) {
	for _, c := range []struct{ pattern, line, rest, time string }{
		{"", "[mar  9 4:05:06] x", "[] x", "2026-03-09 04:05:06"},
		{"", "Mar 11 13:00:00 x", " x", "2025-03-11 13:00:00"},
		{"", "Mar 11 11:00:00 x", " x", "2026-03-11 11:00:00"},
		{"", "Mar  9 04:05:06 1999 x", " 1999 x", "2026-03-09 04:05:06"},
		{"", "13:00:00 x", " x", "2026-03-09 13:00:00"},
		{"", "2026-03-09T04:05:06.123456-01:30 x", " x", "2026-03-09 05:35:06"},
		{"", "a 2026/03/09 04:05:06 b Mar  1 00:00:00", "a  b Mar  1 00:00:00", "2026-03-09 04:05:06"},
		{"", "CET Mon Mar  9 04:05:06 2026 x", " x", "2026-03-09 03:05:06"},
		{"", "Mar 9, 2026 12:05:06 AM x", " x", "2026-03-09 00:05:06"},
		{"", "audit(1773029106.123:4) x", "audit(:4) x", "2026-03-09 04:05:06"},
		{"", "id 1773029106 x", "id 1773029106 x", ""},
		{"", "xMar  9 04:05:06", "xMar  9 04:05:06", ""},
		{"", "Feb 30 04:05:06 x", " x", ""},
		{"{^LN-BEG}", "host Mar  9 04:05:06", "host Mar  9 04:05:06", ""},
		{"LEPOCH", "1773029106123456 x", " x", "2026-03-09 04:05:06"},
		{"t={LEPOCH}", "a t=1773029106123 x", "a  x", "2026-03-09 04:05:06"},
		{`at=(%d\.%B %y %Hh%M)`, "at=9.March 26 04h05 x", "at= x", "2026-03-09 04:05:00"},
		{"{UNB}%H:%M:%S %Exz", "a04:05:06 ESTb", "ab", "2026-03-10 09:05:06"},
		{`\[({DATE})\]`, "a [09/Mar/2026:04:05:06 +0000] x", "a [] x", "2026-03-09 04:05:06"},
		{"{NONE}", "Mar  9 04:05:06", "Mar  9 04:05:06", "2026-03-10 12:00:00"},
	} {
		filter := fail2ban.Filter{Fail: exprs("^<F-ID>.*</F-ID>$")}
		if c.pattern != "" {
			filter.Dates = exprs(c.pattern)
		}
		var got []string
		// The second line takes the short ways for a date that repeats.
		for f := range detector(t, filter).Scan(t.Context(), []byte(c.line+"\r\n"+c.line)) {
			got = append(got, f.ID(), strings.TrimPrefix(f.Time().UTC().Format(time.DateTime), "0001-01-01 00:00:00"))
		}
		require.Equal(t, []string{c.rest, c.time, c.rest, c.time}, got, c.line)
	}
}

func TestALineWithoutADateTakesARecentOne(t *testing.T) {
	d := detector(t, fail2ban.Filter{Fail: exprs("^from <ADDR>")})
	for stamp, want := range map[string]time.Time{"11:59:30": noon.Add(-30 * time.Second), "11:58:00": {}} {
		require.Empty(t, ids(t, d, "Mar 10 "+stamp+" hello\n"))
		var got []time.Time
		for f := range d.Scan(t.Context(), []byte("from 192.0.2.1\n")) {
			got = append(got, f.Time())
		}
		require.Equal(t, []time.Time{want}, got)
	}
}

func TestAddressTags(t *testing.T) {
	lines := "[192.0.2.1]\n::ffff:192.0.2.2\n2001:DB8::\n192.0.2.9/24\n2001:db8::1/32\nhost.example\n192.0.2.09\n"
	for tag, want := range map[string]string{
		"<HOST>":   "192.0.2.1 192.0.2.2 2001:db8:: host.example 192.0.2.09",
		"<ADDR>":   "192.0.2.1 192.0.2.2 2001:db8:: 192.0.2.09",
		"<SUBNET>": "192.0.2.1 192.0.2.2 2001:db8:: 192.0.2.0/24 2001:db8::/32 192.0.2.09",
		"<IP6>":    "2001:db8::",
	} {
		require.Equal(t, strings.Fields(want), ids(t, detector(t, fail2ban.Filter{Fail: exprs("^" + tag + "$")}), lines), tag)
	}
}

func TestASessionsOldAddressDoesNotHideANewOne(t *testing.T) {
	d := detector(t, fail2ban.Filter{Fail: exprs("^<F-MLFID>\\d+</F-MLFID> <ADDR>$")})
	require.Equal(t, []string{"192.0.2.1", "2001:db8::1"}, ids(t, d, "7 192.0.2.1\n7 2001:db8::1\n"))
}

func TestSessionsEndAfterFiveMinutes(t *testing.T) {
	now := noon
	d, err := fail2ban.NewDetector(&fail2ban.Filter{Fail: exprs(`^<F-MLFID>\d+</F-MLFID> (?:<F-NOFAIL>from</F-NOFAIL> <ADDR>|fails)$`)},
		fail2ban.Options{Now: func() time.Time { return now }})
	require.NoError(t, err)
	require.Empty(t, ids(t, d, "1 from 192.0.2.1\n2 from 192.0.2.2\n"))
	now = now.Add(4 * time.Minute)
	require.Equal(t, []string{"192.0.2.1"}, ids(t, d, "1 fails\n"))
	now = now.Add(2 * time.Minute)
	require.Equal(t, []string{"192.0.2.1"}, ids(t, d, "1 fails\n2 fails\n"))
}

func TestJournalEntries(t *testing.T) {
	d, err := fail2ban.NewDetector(&fail2ban.Filter{Fail: exprs(`^h app\[1\]: a\\nb <ADDR>$`, `^h kernel: \[ *\d+\.\d+\] SRC=<ADDR>$`)}, fail2ban.Options{Journal: true})
	require.NoError(t, err)
	const stamp = "2026-03-10T12:00:00.000000+00:00 "
	var got []string
	for f := range d.Scan(t.Context(), []byte(stamp+"h app[1]: a#012b 192.0.2.1\n"+stamp+"h kernel: SRC=192.0.2.2\n")) {
		got = append(got, f.ID())
		require.True(t, noon.Equal(f.Time()))
	}
	require.Equal(t, []string{"192.0.2.1", "192.0.2.2"}, got)
}

func TestBadFilters(t *testing.T) {
	for want, filter := range map[string]fail2ban.Filter{
		"no failregex":             {},
		`f.conf:3: nothing says`:   {Fail: []fail2ban.Expr{{Text: "x", File: "f.conf", Line: 3}}},
		`"[" is not closed`:        {Fail: exprs("<HOST>"), Ignore: exprs("[")},
		"no fixed length":          {Fail: exprs("(?<=a+)<HOST>")},
		`"%Q" is no code`:          {Fail: exprs("<HOST>"), Dates: exprs("%Q")},
		"maxlines is above 1000":   {Fail: exprs("<HOST>"), MaxLines: 1001},
		"longer than 262144 bytes": {Fail: exprs(strings.Repeat("a", 1<<19) + "<HOST>")},
	} {
		_, err := fail2ban.NewDetector(&filter, fail2ban.Options{})
		require.ErrorContains(t, err, want)
	}
}

// crafted returns texts of 8 KiB, the most that syslog passes on, that make a backtracking engine work.
func crafted() (texts []string) {
	for _, unit := range []string{"a", " ", " from ", " from 192.0.2.66", ": ", "[", `"a"`, "(a) ", "1.", " port 1", "é:"} {
		texts = append(texts, strings.Repeat(unit, 8192/len(unit)))
	}
	return texts
}

func TestCraftedUserNamesNeitherEscapeNorFrame(t *testing.T) {
	filter, err := fail2ban.Load(testenv.Unpacked(t, configDir), "sshd[mode=aggressive]")
	require.NoError(t, err)
	d := detector(t, *filter)
	for i, user := range crafted() {
		if strings.Contains(user, " from ") || strings.Contains(user, ":") {
			continue // the filter itself passes over these
		}
		line := fmt.Sprintf("Mar 10 12:00:00 gate sshd[%d]: Failed password for invalid user %s from 192.0.2.1 port 22 ssh2\n", i, user)
		require.Equal(t, []string{"192.0.2.1"}, ids(t, d, line), user[:20])
	}
	for _, user := range crafted() {
		require.Equal(t, []string{"192.0.2.1"}, ids(t, d, "Mar 10 12:00:00 gate sshd[99]: Invalid user "+user+" from 192.0.2.1 port 22\n"), user[:20])
	}
	require.Zero(t, d.Stats().Timeouts)
}

func TestNoStockFilterGivesUpOnCraftedLines(t *testing.T) {
	dir := testenv.Unpacked(t, configDir)
	paths, err := filepath.Glob(filepath.Join(dir, "filter.d", "*.conf"))
	require.NoError(t, err)
	tried := 0
	for _, path := range paths {
		if strings.HasSuffix(path, "common.conf") {
			continue
		}
		filter, err := fail2ban.Load(dir, path)
		require.NoError(t, err)
		// Each text goes into the middle of a line that matches, where a client's would be.
		line := firstMatchingSample(t, filter, strings.TrimSuffix(filepath.Base(path), ".conf"))
		d := detector(t, *filter)
		for i, text := range crafted() {
			at := len(line) * (4 + i%5) / 9
			ids(t, d, line[:at]+text+line[at:])
			tried++
		}
		require.Zero(t, d.Stats().Timeouts, path)
	}
	require.Greater(t, tried, 900)
}

func TestATimeoutIsReportedAndCountsOnlyWhenSafe(t *testing.T) {
	timeouts := 0
	d, err := fail2ban.NewDetector(&fail2ban.Filter{Fail: exprs(`^(a*)(a*)(a*)b\1\2\3c .*?from <ADDR>`)},
		fail2ban.Options{OnTimeout: func(fail2ban.Expr, []byte) { timeouts++ }})
	require.NoError(t, err)
	slow := strings.Repeat("a", 2000) + "b" + strings.Repeat("a", 2001) + "c "
	require.Equal(t, []string{"192.0.2.1"}, ids(t, d, slow+"from 192.0.2.1\n"))
	require.Empty(t, ids(t, d, slow+"from 192.0.2.66 from 192.0.2.1\n"))
	require.Equal(t, 2, timeouts)
	require.EqualValues(t, 2, d.Stats().Timeouts)
}

func TestStateFormat1(t *testing.T) {
	filter := fail2ban.Filter{MaxLines: 2, Fail: exprs(`^ <F-MLFID>\d+</F-MLFID> (?:<F-NOFAIL>from</F-NOFAIL> <ADDR> <F-USER>\w+</F-USER>|a\n b)$`)}
	d := detector(t, filter)
	require.Empty(t, ids(t, d, "11:00:00 7 from 192.0.2.1 bob\n11:00:01 7 a\n"))
	state, err := d.MarshalBinary()
	require.NoError(t, err)
	const format1 = "\x01\b\x80\xb9\xe8\xbb\xad\xaa\xa6\x06\x14\r11:00:01 7 a\n\x05 7 a\n" +
		"E\x017\x05\x80\x9f\x80\x9b\r\x01\x00\x1e11:00:00 7 from 192.0.2.1 bob\n\x04\x03bob\x03ip4\t192.0.2.1\x04user\x03bob"
	require.Equal(t, format1, string(state))

	d = detector(t, filter)
	require.NoError(t, d.UnmarshalBinary([]byte(format1)))
	require.Equal(t, []string{"192.0.2.1"}, ids(t, d, "11:00:02 b\n"))
	require.Error(t, d.UnmarshalBinary(state[:len(state)-1]))
	require.ErrorIs(t, d.UnmarshalBinary([]byte{2}), fail2ban.ErrNewerFormat)
}

func FuzzDetector(f *testing.F) {
	f.Add(`^<F-MLFID>\S+</F-MLFID> (?P<a>x)?<HOST>(?(a)y)<SKIPLINES>`, "{^LN-BEG}%H:%M(:%S)", "1:2 k 192.0.2.1\nz\n", []byte{1, 0, 0})
	f.Fuzz(func(t *testing.T, expr, date, lines string, state []byte) {
		d, err := fail2ban.NewDetector(&fail2ban.Filter{Fail: exprs(expr), Dates: exprs(date), MaxLines: 1 + len(lines)%3}, fail2ban.Options{})
		if err != nil {
			return
		}
		_ = d.UnmarshalBinary(state)
		for f := range d.Scan(t.Context(), []byte(lines)) {
			require.NotEmpty(t, f.ID())
			_, _, _ = f.Time(), f.Lines(), f.Fields()
		}
		state, err = d.MarshalBinary()
		require.NoError(t, err)
		require.NoError(t, d.UnmarshalBinary(state))
	})
}
