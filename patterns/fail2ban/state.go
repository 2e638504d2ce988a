package fail2ban

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nftward/nftward/internal/persist"
)

// ErrNewerFormat means that a later release wrote the state of a [Detector]. Every
// package's ErrNewerFormat is the same value.
var ErrNewerFormat = persist.ErrNewer

// stateVersion is the first byte of a state. Fields follow, each after its length: the
// last date, the window's lines, and then each session. The last two are made of fields too.
const stateVersion = 1

var errDamaged = errors.New("the state of the filter is damaged")

func appendFields(data []byte, fields ...[]byte) []byte {
	for _, f := range fields {
		data = persist.AppendField(data, f)
	}
	return data
}

func cutFields(data []byte) (fields [][]byte, ok bool) {
	for len(data) > 0 {
		var f []byte
		if f, data, ok = persist.CutField(data); !ok {
			return nil, false
		}
		fields = append(fields, slices.Clone(f))
	}
	return fields, true
}

func varint(n int64) []byte { return binary.AppendVarint(nil, n) }

func fromVarint(data []byte) int64 {
	n, _ := binary.Varint(data)
	return n
}

// MarshalBinary returns what the detector remembers, which holds text from the log. It never fails.
func (d *Detector) MarshalBinary() ([]byte, error) {
	var latest, lines []byte
	if !d.clock.latest.IsZero() {
		latest = varint(d.clock.latest.UnixMicro())
	}
	if d.window != nil {
		for _, l := range d.window.lines {
			lines = appendFields(lines, l.whole, l.subject)
		}
	}
	data := appendFields([]byte{stateVersion}, latest, lines)
	var one, users []byte
	for _, s := range d.sessions.all {
		users = users[:0]
		for _, user := range s.users {
			users = persist.AppendField(users, []byte(user))
		}
		one = appendFields(one[:0], s.key, varint(s.seen), varint(int64(s.waiting)), s.lines, users)
		// By name, since the filter may have changed when they are read.
		for i, text := range s.values {
			if text != nil {
				one = appendFields(one, []byte(d.names[i]), text)
			}
		}
		data = persist.AppendField(data, one)
	}
	return data, nil
}

// UnmarshalBinary restores a state. Empty data is that of a new detector. An error
// other than [ErrNewerFormat] means that the data is damaged.
func (d *Detector) UnmarshalBinary(data []byte) error {
	d.clock = clock{dates: d.clock.dates, journal: d.clock.journal}
	d.sessions = sessions{seed: d.sessions.seed, fields: d.sessions.fields}
	if d.window != nil {
		d.window.lines = nil
	}
	if len(data) == 0 {
		return nil
	}
	if err := persist.CheckVersion(int(data[0]), stateVersion); err != nil {
		return fmt.Errorf("the state of the filter: %w", err)
	}
	fields, ok := cutFields(data[1:])
	if !ok || len(fields) < 2 || !d.restoreWindow(fields[1]) {
		return errDamaged
	}
	if len(fields[0]) > 0 {
		d.clock.latest = time.UnixMicro(fromVarint(fields[0]))
	}
	for _, session := range fields[2:] {
		if !d.restoreSession(session) {
			return errDamaged
		}
	}
	return nil
}

func (d *Detector) restoreWindow(data []byte) bool {
	fields, ok := cutFields(data)
	if !ok || len(fields)%2 != 0 {
		return false
	}
	for ; len(fields) > 0 && d.window != nil; fields = fields[2:] {
		d.window.lines = append(d.window.lines, windowLine{fields[0], fields[1]})
	}
	return true
}

func (d *Detector) restoreSession(data []byte) bool {
	const fixed = 5
	fields, ok := cutFields(data)
	if !ok || len(fields) < fixed || (len(fields)-fixed)%2 != 0 {
		return false
	}
	s := d.sessions.add(fields[0])
	s.seen, s.waiting, s.lines = fromVarint(fields[1]), int(fromVarint(fields[2])), fields[3]
	users, ok := cutFields(fields[4])
	for _, user := range users {
		s.users = append(s.users, string(user))
	}
	for fields = fields[fixed:]; len(fields) > 0; fields = fields[2:] {
		if i := slices.Index(d.names, string(fields[0])); i >= 0 {
			s.remember(field(i), fields[1])
		}
	}
	return ok
}
