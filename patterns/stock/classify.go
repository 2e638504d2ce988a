package stock

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"math/bits"
	"net/netip"

	"github.com/nftward/nftward/patterns"
)

// A lineKind says how a line's count depends on the others of its connection.
type lineKind uint8

const (
	alone       lineKind = iota // it always counts
	attempt                     // it counts, and the closing line then does not
	excuse                      // neither it nor the closing line counts
	closing                     // it counts if it is the first
	freeOnce                    // it counts unless it is the first
	loggedTwice                 // every second one is a copy
)

func classify(m *patterns.Match) (_ lineKind, connection uint32) {
	starts := func(text string) bool { return bytes.HasPrefix(m.Message, []byte(text)) }
	switch name := m.File.Name; {
	case m.Message == nil: // an earlier version of the file, or a user's own
	case name == "openssh":
		return closingIf(endsInPreauth(m.Message)), identify(m.Addr, pidOrPort(m))
	case name == "dropbear":
		return classifyDropbear(m)
	case name == "postfix" && bytes.Contains(m.Message, []byte(": SASL ")):
		return attempt, identify(m.Addr, uint64(m.PID))
	case name == "postfix-abuse" && starts("NOQUEUE"):
		return freeOnce, identify(m.Addr, ^uint64(m.PID))
	case name == "postfix-abuse" && starts("warning"):
		return excuse, identify(m.Addr, uint64(m.PID))
	case name == "postfix-abuse":
		return closing, identify(m.Addr, uint64(m.PID))
	case name == "exim4" && m.PID != 0:
		return loggedTwice, eximLine(m)
	case name == "grafana":
		return closingIf(!bytes.Contains(m.Message, []byte(` msg="Invalid username`))), identify(m.Addr, 0)
	default:
		return alone, 0
	}
	return classifyWholeLine(m)
}

func endsInPreauth(text []byte) bool {
	const end = " [preauth]"
	return len(text) >= len(end) && string(text[len(text)-len(end):]) == end
}

func closingIf(isClosing bool) lineKind {
	if isClosing {
		return closing
	}
	return attempt
}

// classifyWholeLine knows sshd's lines in a file that names no programs.
func classifyWholeLine(m *patterns.Match) (lineKind, uint32) {
	tag, rest, _ := bytes.Cut(m.Line, []byte("["))
	if !bytes.HasSuffix(tag, []byte(" sshd")) && !bytes.HasSuffix(tag, []byte(" sshd-session")) {
		return alone, 0
	}
	pid, rest := cutNumber(rest)
	if !bytes.HasPrefix(rest, []byte("]: ")) {
		return alone, 0
	}
	return closingIf(m.File.Name == "openssh" && endsInPreauth(m.Line)), identify(m.Addr, pid)
}

func classifyDropbear(m *patterns.Match) (lineKind, uint32) {
	before, _, isExit := bytes.Cut(m.Message, []byte(">: "))
	port, _ := cutNumber(before[bytes.LastIndexByte(before, ':')+1:])
	return closingIf(isExit), identify(m.Addr, port)
}

// eximLine identifies a line by its process, its start and Exim's own time before
// that. Through syslog, Exim sends it for the main log and again for the reject log.
func eximLine(m *patterns.Match) uint32 {
	start := max(bytes.LastIndex(m.Line, m.Message), 0)
	text := m.Line[max(start-len("10:00:00 "), 0):min(start+100, len(m.Line))]
	return identify(m.Addr, uint64(m.PID)<<32|uint64(crc32.ChecksumIEEE(text)))
}

// pidOrPort returns the port if the log has no pids, and 0 if the line has neither.
func pidOrPort(m *patterns.Match) uint64 {
	const word = " port "
	if m.PID != 0 {
		return uint64(m.PID)
	}
	var port uint64
	if i := bytes.LastIndex(m.Message, []byte(word)); i >= 0 {
		port, _ = cutNumber(m.Message[i+len(word):])
	}
	return port
}

func cutNumber(text []byte) (n uint64, rest []byte) {
	for ; len(text) > 0 && '0' <= text[0] && text[0] <= '9'; text = text[1:] {
		n = n*10 + uint64(text[0]-'0')
	}
	return n, text
}

// identify is a hash that is stored, and so must not change.
func identify(client netip.Addr, number uint64) uint32 {
	mix := func(x uint64) uint64 {
		hi, lo := bits.Mul64(x, 0x9e3779b97f4a7c15)
		return hi ^ lo
	}
	addr := client.As16()
	return uint32(mix(mix(mix(binary.BigEndian.Uint64(addr[:]))^binary.BigEndian.Uint64(addr[8:])) ^ number))
}
