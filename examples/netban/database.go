package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"time"

	"github.com/nftward/nftward/ipdb/sqlite"
)

const (
	databaseName = "netban.db"
	lockName     = "lock"
)

// openExisting opens the service's database, for a command.
func (c *config) openExisting(ctx context.Context, opts sqlite.Options) (*sqlite.Store, error) {
	switch _, err := os.Stat(c.state(databaseName)); {
	case errors.Is(err, fs.ErrNotExist):
		return nil, fmt.Errorf("there is no database in %s yet; start netban with this configuration first", c.stateDir)
	case errors.Is(err, fs.ErrPermission):
		return nil, fmt.Errorf("%w; run this as root", err)
	}
	return sqlite.Open(ctx, c.state(databaseName), opts)
}

// evidenceLost returns when a damaged database was last kept aside, or the zero time.
func (c *config) evidenceLost() (last time.Time) {
	entries, _ := os.ReadDir(c.stateDir)
	for _, e := range entries {
		info, err := e.Info()
		if err != nil || !strings.HasPrefix(e.Name(), databaseName+".damaged-") {
			continue
		}
		// A date far ahead would hold the networks for as long.
		if at := info.ModTime(); at.After(last) && time.Until(at) < day {
			last = at
		}
	}
	return last
}
