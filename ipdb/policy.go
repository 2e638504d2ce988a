package ipdb

import (
	"net/netip"
	"time"
)

// A Policy decides what an offence is worth. It does no I/O, and is safe for
// concurrent use.
type Policy interface {
	// Judge returns false if the offence does not matter. The engine has set
	// the offence's Count and its Time, which is not in the future, and made its
	// address plain: unmapped, and without a zone.
	Judge(Offence) (Verdict, bool)
}

// A Kind says what a source did.
type Kind uint8

// The kinds of offence.
const (
	Failure Kind = iota // a failed attempt
	Success             // a good login, which may excuse earlier failures
	Abuse               // something that no honest client does
)

// An Offence is one piece of evidence. Only Addr is required.
type Offence struct {
	Addr  netip.Addr
	Kind  Kind
	Count int       // how many times it happened; 0 means once
	Time  time.Time // zero, or a time in the future, means now

	Label  string // what noticed it, such as a pattern's name
	Origin string // where, such as a log's path
	Sample string // the evidence itself, such as the log line

	Socket Socket // the local end, if a daemon reported it
}

// A Socket is the local end of the connection on which an offence happened.
type Socket struct {
	Addr     netip.AddrPort
	Protocol Protocol
	Type     int    // the system's SOCK_STREAM, SOCK_DGRAM and so on
	Owner    uint32 // the reporting process's user id, if HasOwner
	HasOwner bool
}
