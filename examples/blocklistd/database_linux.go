package main

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/nftward/nftward/examples/internal/service"
	"github.com/nftward/nftward/internal/regular"
	"github.com/nftward/nftward/ipdb/sqlite"
)

// refuseBerkeley must come before the file is opened as a database, which would
// take it for a damaged one.
func refuseBerkeley(path string) error {
	f, err := regular.Open(path)
	if err != nil {
		return nil // opening the database says what is wrong
	}
	defer f.Close()
	var head [16]byte
	if _, err := io.ReadFull(f, head[:]); err != nil {
		return nil
	}
	const hashMagic, btreeMagic = 0x061561, 0x053162
	for _, at := range [][]byte{head[:], head[12:]} { // version 1, and later ones
		for _, magic := range []uint32{binary.BigEndian.Uint32(at), binary.LittleEndian.Uint32(at)} {
			if magic == hashMagic || magic == btreeMagic {
				return fmt.Errorf("%s is the original blocklistd's Berkeley DB file, which this program does not read and has left untouched; give -D another path", path)
			}
		}
	}
	return nil
}

// openExisting opens the daemon's database for blocklistctl.
func openExisting(ctx context.Context, path string, readOnly bool) (*sqlite.Store, error) {
	if _, err := os.Stat(path); err != nil {
		return nil, fmt.Errorf("%w; run this as the daemon's user, with its -D", err)
	}
	if err := refuseBerkeley(path); err != nil {
		return nil, err
	}
	return sqlite.Open(ctx, path, sqlite.Options{ReadOnly: readOnly})
}

// lockDatabase keeps a second daemon from the database.
func lockDatabase(d *service.Daemon, path string) error {
	if err := d.Lock(path + ".lock"); errors.Is(err, service.ErrLocked) {
		return fmt.Errorf("%s: another daemon is using it; stop that one, or give -D another path", path)
	} else if err != nil {
		return fmt.Errorf("%w; the database needs a directory that can be written to", err)
	}
	return nil
}

func daemonRunning(database string) bool { return service.Locked(database + ".lock") }
