package fail2ban

import (
	"bytes"
	"hash/maphash"
	"slices"
	"time"
)

// Limits on sessions. The first two are fail2ban's.
const (
	maxSessions     = 100
	sessionLife     = 5 * time.Minute
	maxUsers        = 16
	maxSessionLines = 8 << 10 // bytes
	maxRemembered   = 1 << 10 // bytes of one field
)

func shortened(text []byte) []byte { return text[:min(len(text), maxRemembered)] }

// A session is what the lines with one <F-MLFID> have said so far. Its memory is used again.
type session struct {
	key     []byte
	seen    int64  // Unix seconds
	values  values // the same slices as in buffers, or nil
	buffers values
	users   []string
	waiting int    // failures that still lack an offender
	lines   []byte // since the last failure, each with its newline
}

// sessions are the latest few: a new one takes the place of the oldest.
type sessions struct {
	seed   maphash.Seed
	hashes []byte // of the key of each of all, which are in the order of their beginning
	all    []*session
	spare  []*session
	fields int
}

func (ss *sessions) hash(key []byte) byte { return byte(maphash.Bytes(ss.seed, key)) }

func (ss *sessions) find(key []byte, now int64) int {
	key = shortened(key)
	hash := ss.hash(key)
	for i := 0; ; i++ {
		skip := bytes.IndexByte(ss.hashes[i:], hash)
		if skip < 0 {
			return -1
		}
		if i += skip; !bytes.Equal(ss.all[i].key, key) {
			continue
		}
		if now-ss.all[i].seen > int64(sessionLife.Seconds()) {
			ss.remove(i)
			return -1
		}
		return i
	}
}

func (ss *sessions) remove(i int) {
	ss.spare = append(ss.spare, ss.all[i])
	if i == 0 {
		ss.all, ss.hashes = ss.all[1:], ss.hashes[1:]
		return
	}
	ss.all, ss.hashes = slices.Delete(ss.all, i, i+1), slices.Delete(ss.hashes, i, i+1)
}

func (ss *sessions) add(key []byte) *session {
	key = shortened(key)
	if len(ss.all) == maxSessions {
		ss.remove(0)
	}
	var s *session
	if n := len(ss.spare); n > 0 {
		s, ss.spare = ss.spare[n-1], ss.spare[:n-1]
		clear(s.values)
	} else {
		s = &session{values: make(values, ss.fields), buffers: make(values, ss.fields)}
	}
	s.key, s.users, s.waiting, s.lines = append(s.key[:0], key...), s.users[:0], 0, s.lines[:0]
	ss.all, ss.hashes = append(ss.all, s), append(ss.hashes, ss.hash(key))
	return s
}

// join adds a matching line to its session, and fills in v from that. It reports whether
// the line is a failure, and then has set the failure's earlier lines and users.
func (ss *sessions) join(v values, line []byte, now int64, f *Failure) bool {
	key := v[fieldSession]
	forget, gained := len(v[fieldForget]) > 0, len(v[fieldGained]) > 0
	fails := !gained && len(v[fieldNoFail]) == 0
	var s *session
	switch i := ss.find(key, now); {
	case i < 0 && forget:
		return fails && v.namesOffender()
	case i < 0:
		s = ss.add(key)
	case forget:
		s = ss.all[i]
		ss.remove(i)
	default:
		s = ss.all[i]
	}
	s.seen = now
	s.exchange(v)

	switch {
	case len(s.users) > 1:
		fails = true
	case gained:
		s.waiting, s.lines = 0, s.lines[:0]
	case s.waiting > 0 && v.namesOffender():
		fails = true
	}
	if fails && v.namesOffender() {
		f.earlier, f.users = s.lines, s.users
		s.waiting, s.lines = 0, s.lines[:0]
		return true
	}
	if fails {
		s.waiting++
	}
	if len(s.lines)+len(line) < maxSessionLines {
		s.lines = append(append(s.lines, line...), '\n')
	}
	return false
}

// exchange remembers what a line has captured, and gives it what it has not.
func (s *session) exchange(v values) {
	if user := v[fieldUser]; len(user) > 0 && len(s.users) < maxUsers {
		user = shortened(user)
		if !slices.ContainsFunc(s.users, func(known string) bool { return known == string(user) }) {
			s.users = append(s.users, string(user))
		}
	}
	// An address must not be paired with the length of an earlier one, or hidden by another family.
	if len(v.firstOf(fieldIP4, fieldIP6, fieldDNS)) > 0 {
		clear(s.values[fieldIP4 : fieldCIDR+1])
	}
	for i := fieldID; int(i) < len(v); i++ {
		if v[i] == nil {
			v[i] = s.values[i]
		} else {
			s.remember(i, v[i])
		}
	}
}

func (s *session) remember(i field, text []byte) {
	if s.buffers[i] == nil {
		s.buffers[i] = make([]byte, 0, 16) // so that an empty text is not nil
	}
	s.buffers[i] = append(s.buffers[i][:0], shortened(text)...)
	s.values[i] = s.buffers[i]
}
