package jailconf

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	_ "modernc.org/sqlite" // the driver

	"github.com/nftward/nftward/internal/f2bconf"
	"github.com/nftward/nftward/internal/regular"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/jail"
	"github.com/nftward/nftward/patterns/logtail"
)

func openReadOnly(path string) (*sql.DB, error) {
	path, err := filepath.Abs(path)
	if err == nil {
		_, err = os.Stat(path)
	}
	if err = errors.Join(err, regular.Check(path)); err != nil {
		return nil, err
	}
	return sql.Open("sqlite", (&url.URL{Scheme: "file", Path: path, RawQuery: "mode=ro&_pragma=busy_timeout(10000)"}).String())
}

// isFail2bans reports whether a file is a database that fail2ban has written, and we have not.
func isFail2bans(path string) bool {
	db, err := openReadOnly(path)
	if err != nil {
		return false
	}
	defer db.Close()
	var theirs, ours bool
	err = db.QueryRow(`SELECT count(*) FILTER (WHERE name = 'fail2banDb') > 0, count(*) FILTER (WHERE name GLOB 'nftward_*') > 0 FROM sqlite_master`).Scan(&theirs, &ours)
	if err != nil { // a damaged one of ours is to be renewed, but one of theirs must not be touched
		return filepath.Ext(path) == ".sqlite3"
	}
	return theirs && !ours
}

// Imported counts the rows of fail2ban's database.
type Imported struct {
	InForce int // bans that have not ended
	Ended   int // bans that only count towards bantime.increment
	Skipped int // rows of jails that are not enabled, and damaged ones
}

// ImportBans copies the enabled jails' bans, ban counts and places in the logs from
// fail2ban's database, which it only reads, into a store. See [jail.Import]. As when
// fail2ban restarts, no ban is longer than its jail now allows.
func (c *Config) ImportBans(ctx context.Context, database string, store ipdb.Store) (n Imported, _ error) {
	db, err := openReadOnly(database)
	if err != nil {
		return n, err
	}
	defer db.Close()
	rows, err := db.QueryContext(ctx, `SELECT jail, ip, CAST(timeofban AS INTEGER), CAST(bantime AS INTEGER), CAST(bancount AS INTEGER), CAST(ifnull(data, '') AS TEXT) FROM bips`)
	if err != nil {
		return n, fmt.Errorf("%s is no database of fail2ban 0.11 or later: %w", database, err)
	}
	defer rows.Close()
	var bans []jail.Ban
	for now := time.Now(); rows.Next(); {
		var b jail.Ban
		var offender, data string
		var start, seconds int64
		err := rows.Scan(&b.Jail, &offender, &start, &seconds, &b.Count, &data)
		j := c.Jail(b.Jail)
		if err != nil || j == nil || offender == "" || start <= 0 || seconds < -2 {
			n.Skipped++
			continue
		}
		b.Offender, b.Start, b.Length = jail.ParseOffender(offender), time.Unix(min(start, now.Unix()), 0), j.importedLength(seconds)
		b.Count = min(b.Count, 1<<30)
		addTicket(&b, data)
		if end := b.End(); end.IsZero() || end.After(now) {
			n.InForce++
		} else {
			n.Ended++
		}
		bans = append(bans, b)
	}
	if err := rows.Err(); err != nil {
		return n, fmt.Errorf("read %s: %w", database, err)
	}
	err = jail.Import(ctx, store, bans, c.PurgeAge)
	for _, j := range c.Jails {
		if err == nil {
			err = j.importPosition(ctx, db, store)
		}
	}
	return n, err
}

// importPosition keeps the lines that fail2ban has counted from counting again, and so
// from bringing back a ban that was lifted.
func (j *Jail) importPosition(ctx context.Context, db *sql.DB, store ipdb.Store) error {
	rows, err := db.QueryContext(ctx, `SELECT path, ifnull(firstlinemd5, ''), CAST(ifnull(lastfilepos, 0) AS INTEGER) FROM logs WHERE jail = ?`, j.Name)
	if err != nil {
		return nil // without positions, the jail starts findtime ago
	}
	defer rows.Close()
	var bookmarks []logtail.Bookmark
	for rows.Next() {
		var b logtail.Bookmark
		if rows.Scan(&b.Path, &b.FirstLineMD5, &b.Offset) == nil {
			bookmarks = append(bookmarks, b)
		}
	}
	if err := rows.Err(); err != nil || len(bookmarks) == 0 {
		return err
	}
	var position []byte
	switch source := j.Source.(type) {
	case logtail.Files:
		position, err = source.Import(bookmarks)
	case logtail.Journal:
		// For the journal, fail2ban notes a time.
		if i := slices.IndexFunc(bookmarks, func(b logtail.Bookmark) bool { return b.Path == "systemd-journal" }); i >= 0 {
			source.Since = time.Unix(max(bookmarks[i].Offset+1, source.Since.Unix()), 0)
			_ = source.Read(ctx, nil, func(c logtail.Chunk) error { // the first chunk is the start
				position = c.Position
				return io.EOF
			})
		}
	}
	if err != nil || position == nil {
		return err
	}
	return jail.ImportPosition(ctx, store, j.Name, position)
}

func (j *Jail) importedLength(seconds int64) time.Duration {
	const jailsOwn = -2
	length := f2bconf.Duration(float64(seconds))
	switch {
	case seconds == jailsOwn:
		return j.Ban
	case j.Broken: // its bantime may be what is wrong
		return length
	case j.Growth == nil:
		return min(length, j.Ban)
	case j.Growth.Max > 0 && j.Growth.Max != ipdb.Forever:
		return min(length, max(j.Ban, j.Growth.Max+j.Growth.Jitter))
	}
	return length
}

// addTicket takes the evidence from a row's JSON, as far as it can be read.
func addTicket(b *jail.Ban, data string) {
	var fields map[string]json.RawMessage
	_ = json.Unmarshal([]byte(data), &fields)
	var failures uint16
	var matches []json.RawMessage
	_, _ = json.Unmarshal(fields["failures"], &failures), json.Unmarshal(fields["matches"], &matches)
	b.Failures, b.Fields = int(failures), map[string]string{}
	for _, match := range matches {
		// A line is a string, or the parts before, of and after its date.
		parts := make([]string, 1)
		if json.Unmarshal(match, &parts[0]) == nil || json.Unmarshal(match, &parts) == nil {
			b.Lines = append(b.Lines, strings.Join(parts, ""))
		}
	}
	for name, raw := range fields {
		var text string
		if json.Unmarshal(raw, &text) == nil && text != "" {
			b.Fields[name] = text
		}
	}
}
