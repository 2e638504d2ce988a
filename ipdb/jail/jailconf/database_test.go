package jailconf_test

import (
	"database/sql"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/reserved"
	"github.com/nftward/nftward/ipdb/jail"
	"github.com/nftward/nftward/ipdb/jail/jailconf"
	"github.com/nftward/nftward/ipdb/sqlite"
)

func TestImportBans(t *testing.T) {
	dir := site(t, false, `
-- fail2ban.local --
[Definition]
dbfile = $DIR/their.db
-- jail.local --
[DEFAULT]
enabled = true
filter =
bantime = 1h
[plain]
[growing]
bantime.increment = true`)
	c, theirs := load(t, dir), filepath.Join(dir, "their.db")
	require.Equal(t, theirs, c.Database())
	db, err := sql.Open("sqlite", theirs)
	require.NoError(t, err)
	_, err = db.Exec(`CREATE TABLE fail2banDb (version); CREATE TABLE bips (jail, ip, timeofban, bantime, bancount, data);
		INSERT INTO bips VALUES
		('plain', '192.0.2.1', unixepoch() - 60, -2, 1, '{"matches": ["a", ["b", "c", "d"]], "failures": 5, "user": "root", "ip6": null}'),
		('plain', '192.0.2.0/28', unixepoch() - 50, -1, 1, NULL),
		('growing', '2001:db8::1', unixepoch() - 40, 28800, 4, 'damaged'),
		('growing', 'bob', unixepoch() - 30, -1, 1, '{}'),
		('growing', '192.0.2.2', unixepoch() - 86400 * 30, 3600, 2, '{}'),
		('off', '192.0.2.3', unixepoch(), 3600, 1, '{}'),
		('plain', NULL, 0, 0, 0, '{}')`)
	require.NoError(t, err)
	require.NoError(t, db.Close())
	before, err := os.ReadFile(theirs)
	require.NoError(t, err)

	require.Equal(t, theirs+".nftjail", c.Database())
	store, err := sqlite.Open(t.Context(), c.Database(), sqlite.Options{})
	require.NoError(t, err)
	defer store.Close()
	n, err := c.ImportBans(t.Context(), theirs, store)
	require.NoError(t, err)
	require.Equal(t, jailconf.Imported{InForce: 4, Ended: 1, Skipped: 2}, n)
	after, err := os.ReadFile(theirs)
	require.NoError(t, err)
	require.Equal(t, before, after)
	require.NoError(t, os.Remove(theirs))
	require.Equal(t, theirs+".nftjail", c.Database())

	group, err := jail.Open(t.Context(), store, c.Runnable(), jail.Options{NoTable: true, NeverBan: reserved.None{}})
	require.NoError(t, err)
	defer group.Close()
	_, err = group.Ban(t.Context(), "growing", jail.ParseOffender("192.0.2.2"))
	require.NoError(t, err)
	listings, err := group.List(t.Context())
	require.NoError(t, err)
	var got []string
	for _, b := range append(listings["plain"].Bans, listings["growing"].Bans...) {
		got = append(got, fmt.Sprint(b.Offender, int(b.Length.Hours()), b.Count, b.Lines, b.Fields))
	}
	require.Equal(t, []string{
		"192.0.2.1 1 1 [a bcd] map[user:root]", "192.0.2.0/28 1 1 [] map[]",
		"2001:db8::1 8 4 [] map[]", "bob 2562047 1 [] map[]", "192.0.2.2 4 3 [] map[]",
	}, got)
}

func TestTheStockDatabaseIsNeverUsed(t *testing.T) {
	s, err := jailconf.LoadSettings(site(t, true, ""), jailconf.Options{StateDir: "/state"})
	require.NoError(t, err)
	require.Equal(t, "/var/lib/fail2ban/fail2ban.sqlite3", s.DBFile)
	require.Equal(t, "/state/nftjail.db", s.Database())
	require.Equal(t, "/var/log/fail2ban.log", s.LogFile)
}

func TestCopy(t *testing.T) {
	from, to := site(t, false, "-- jail.local --\n# $DIR/x\n[a]\nignorecommand = $DIR/script\n-- sub/real --\ntext"), filepath.Join(t.TempDir(), "new")
	require.NoError(t, os.Symlink("sub/real", filepath.Join(from, "link")))
	stillNamed, err := jailconf.Copy(from, to)
	require.NoError(t, err)
	require.Len(t, stillNamed, 1)
	require.ErrorContains(t, stillNamed, to+"/jail.local:3: it names a file in "+from)
	_, err = jailconf.Copy(from, to)
	require.ErrorIs(t, err, fs.ErrExist)

	require.NoError(t, os.Symlink("..", filepath.Join(from, "sub", "up")))
	_, err = jailconf.Copy(from, to+"2")
	require.ErrorContains(t, err, "too many levels")
	require.NoDirExists(t, to+"2")
	require.NoError(t, os.RemoveAll(from))
	text, err := os.ReadFile(filepath.Join(to, "link"))
	require.NoError(t, err)
	require.Equal(t, "text\n", string(text))
}
