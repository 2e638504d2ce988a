package evidence

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"math"
	"net/netip"
	"strings"
	"time"

	"github.com/nftward/nftward/blacknets"
	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/nftfw/internal/banfiles"
)

const (
	createTable = `CREATE TABLE IF NOT EXISTS blacklist (ip TEXT PRIMARY KEY, pattern TEXT, incidents INT, matchcount INT,
		first INT, last INT, ports TEXT, useall INT, multiple INT, isdnsbl INT)`
	// Others write the table too, so a column may hold anything.
	selectRows = `SELECT ifnull(ip, ''), ifnull(pattern, ''), ifnull(CAST(incidents AS INT), 0), ifnull(CAST(matchcount AS INT), 0),
		ifnull(CAST(first AS INT), 0), ifnull(CAST(last AS INT), 0), ifnull(ports, ''), ifnull(CAST(useall AS INT), 0) != 0 FROM blacklist WHERE `
	updateRow = `UPDATE OR FAIL blacklist SET pattern = ?2, incidents = ?3, matchcount = ?4, first = ?5, last = ?6, ports = ?7, useall = ?8,
		multiple = ?9 WHERE ip = ?1`
	insertRow = `INSERT OR FAIL INTO blacklist (ip, pattern, incidents, matchcount, first, last, ports, useall, multiple, isdnsbl)
		VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, 0)`
	deleteRow = `DELETE FROM blacklist WHERE ip = ?`
	// ipInList takes a JSON array, so that one statement serves any number of rows.
	ipInList = `ip IN (SELECT value FROM json_each(?))`
)

// A Row is one of the original's table. Where it and the engine's record differ,
// the row is right: the original, or its user, may have changed it.
type Row struct {
	Prefix             netip.Prefix
	Patterns           []string
	Incidents, Matches int
	First, Last        time.Time

	ip     string
	ports  Ports
	useAll bool
}

// PatternList returns the patterns with commas between them.
func (r *Row) PatternList() string { return strings.Join(r.Patterns, ",") }

// BanPorts returns the ports that a ban for the row covers.
func (r *Row) BanPorts() firewall.Ports {
	if r.useAll {
		return firewall.Ports{}
	}
	return r.ports.Set()
}

// A querier is a database or a transaction.
type querier interface {
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
}

// queryRows returns the rows that meet a condition, if their ip is an address or prefix.
func queryRows(ctx context.Context, q querier, where string, args ...any) (found []Row, _ error) {
	rows, err := q.QueryContext(context.WithoutCancel(ctx), selectRows+where, args...) // a context that can end costs a lock for each row
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	var r Row
	var patterns, ports string
	var incidents, matches, first, last int64
	columns := []any{&r.ip, &patterns, &incidents, &matches, &first, &last, &ports, &r.useAll}
	known := map[string]Ports{} // most rows are alike
	for rows.Next() && ctx.Err() == nil {
		if err := rows.Scan(columns...); err != nil {
			return nil, err
		}
		addresses, _ := blacknets.ParseEntry(r.ip)
		var ok bool
		if r.Prefix, ok = addresses.Prefix(); !ok {
			continue
		}
		if r.ports, ok = known[ports]; !ok {
			r.ports = parsePorts(ports)
			known[ports] = r.ports
		}
		r.Patterns, r.Incidents, r.Matches = splitList(patterns), clampCount(incidents), clampCount(matches)
		r.First, r.Last = unixTime(first), unixTime(last)
		found = append(found, r)
	}
	return found, errors.Join(rows.Err(), ctx.Err())
}

func clampCount(n int64) int { return int(min(max(n, 0), math.MaxInt32)) }

// unixTime keeps to the years that JSON can hold.
func unixTime(seconds int64) time.Time { return time.Unix(min(max(seconds, 0), 1<<37), 0) }

func splitList(text string) (items []string) {
	for item := range strings.SplitSeq(text, ",") {
		if item = strings.TrimSpace(item); item != "" {
			items = append(items, item)
		}
	}
	return items
}

// ipList returns the argument for ipInList.
func ipList[T any](items []T, ip func(T) string) string {
	ips := make([]string, len(items))
	for i, item := range items {
		ips[i] = ip(item)
	}
	list, _ := json.Marshal(ips) // strings cannot fail
	return string(list)
}

// findRows returns the rows that these prefixes have.
func findRows(ctx context.Context, q querier, prefixes []netip.Prefix) (map[netip.Prefix]*Row, error) {
	if len(prefixes) == 0 {
		return nil, nil
	}
	rows, err := queryRows(ctx, q, ipInList, ipList(prefixes, banfiles.Address))
	found := make(map[netip.Prefix]*Row, len(rows))
	for i := range rows {
		found[rows[i].Prefix] = &rows[i]
	}
	return found, err
}

// Rows returns the rows that these prefixes have.
func (db *DB) Rows(ctx context.Context, prefixes []netip.Prefix) (map[netip.Prefix]*Row, error) {
	return findRows(ctx, db.store.DB(), prefixes)
}

// A rowWriter prepares each statement once. They close with the transaction.
type rowWriter struct {
	tx       *sql.Tx
	prepared map[string]*sql.Stmt
}

func (w *rowWriter) exec(ctx context.Context, statement string, args ...any) (err error) {
	if w.prepared == nil {
		w.prepared = map[string]*sql.Stmt{}
	}
	if w.prepared[statement] == nil {
		if w.prepared[statement], err = w.tx.PrepareContext(ctx, statement); err != nil {
			return err
		}
	}
	_, err = w.prepared[statement].ExecContext(ctx, args...)
	return err
}
