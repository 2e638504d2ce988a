package stock

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/nftward/nftward/internal/persist"
	"github.com/nftward/nftward/patterns"
)

const (
	onceVersion = 1
	// maxOpen is well above the 100 unauthenticated connections that sshd allows by default.
	maxOpen     = 256
	onceBuckets = 32 * maxOpen
)

// Once keeps one attempt from counting twice, where no expression can tell. sshd
// logs the end of a connection in the same words whether it tried only keys, or
// passwords that have counted already: without a Once, n wrong passwords count n+1
// times. The files for Dropbear, Exim and Grafana need it too, and postfix-abuse.
//
// The zero value is ready for use. It serves one log, and is not safe for
// concurrent use. To keep counts exact across a restart, store its
// MarshalBinary together with the log's position.
type Once struct {
	guessed []uint32 // connections that have had a line already, oldest first

	// buckets counts them by a few bits, which spares most matches the search.
	buckets [onceBuckets]uint16
}

// Counts reports whether m is an attempt of its own. Call it for every match
// in the log, in order. It goes by the name of the match's file, and is false only
// for the shipped names.
func (o *Once) Counts(m patterns.Match) bool {
	kind, connection := classify(&m)
	switch kind {
	case alone:
		return true
	case attempt:
		o.remember(connection)
		return true
	case excuse:
		o.remember(connection)
		return false
	case freeOnce:
		return !o.remember(connection)
	case loggedTwice:
		return !o.forget(connection) && o.remember(connection)
	}
	// Without a pid, a line that has no port is known by its address alone.
	return !o.forget(connection) && (m.PID != 0 || m.Message == nil || !o.forget(identify(m.Addr, 0)))
}

func (o *Once) index(connection uint32) int {
	if *o.bucket(connection) == 0 {
		return -1
	}
	return slices.Index(o.guessed, connection)
}

// remember reports whether the connection is new.
func (o *Once) remember(connection uint32) bool {
	if o.index(connection) >= 0 {
		return false
	}
	if len(o.guessed) == maxOpen {
		*o.bucket(o.guessed[0])--
		o.guessed = o.guessed[1:]
	}
	*o.bucket(connection)++
	o.guessed = append(o.guessed, connection)
	return true
}

// forget reports whether the connection was known.
func (o *Once) forget(connection uint32) bool {
	i := o.index(connection)
	if i >= 0 {
		*o.bucket(connection)--
		o.guessed = slices.Delete(o.guessed, i, i+1)
	}
	return i >= 0
}

func (o *Once) bucket(connection uint32) *uint16 { return &o.buckets[connection%onceBuckets] }

// MarshalBinary returns the state, in at most 1,025 bytes. It never fails.
func (o *Once) MarshalBinary() ([]byte, error) {
	return binary.Append([]byte{onceVersion}, binary.BigEndian, o.guessed)
}

// ErrNewerFormat means that a later release wrote the state of a [Once]. Every
// package's ErrNewerFormat is the same value.
var ErrNewerFormat = persist.ErrNewer

// UnmarshalBinary restores a state. Empty data is the zero value. An error other
// than [ErrNewerFormat] means that the data is damaged.
func (o *Once) UnmarshalBinary(data []byte) error {
	switch {
	case len(data) == 0:
		*o = Once{}
		return nil
	case data[0] > onceVersion:
		return fmt.Errorf("the list of open ssh connections: %w", ErrNewerFormat)
	case data[0] == 0 || len(data)%4 != 1 || len(data)/4 > maxOpen:
		return errors.New("the list of open ssh connections is damaged; start without it")
	}
	*o = Once{guessed: make([]uint32, len(data)/4)}
	_, err := binary.Decode(data[1:], binary.BigEndian, o.guessed)
	for _, connection := range o.guessed {
		*o.bucket(connection)++
	}
	return err
}
