// Package benchdata generates the logs, expressions and lists that are measured
// on. The same arguments always give the same bytes. The addresses in them are
// random, and only data.
package benchdata

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"net/netip"
	"time"
)

// offenders is how many addresses the offences of a log are shared among.
const offenders = 10_000

// innocent holds sshd's messages about users who get in, with verbs for a
// user, an address and a port. No peer takes one for an offence.
var innocent = []string{
	"Accepted password for %s from %s port %d ssh2",
	"Accepted publickey for %s from %s port %d ssh2: ED25519 SHA256:q0Zt7mXh2Vc9LwRb4NfKs1EyUa8GdJp3oTiC6xMvH5k",
	"pam_unix(sshd:session): session opened for user %[1]s(uid=%[3]d) by (uid=0)",
	"Received disconnect from %[2]s port %[3]d:11: disconnected by user",
	"Disconnected from user %s %s port %d",
	"pam_unix(sshd:session): session closed for user %[1]s",
}

var users = []string{"root", "admin", "git", "postgres", "deploy", "ubuntu"}

// A Log describes an sshd log in which a quarter of the lines, at random, are
// wrong passwords. One address in sixteen is IPv6.
type Log struct {
	Lines int
	// Literals take the place of "Failed" in the offences, one at random in
	// each. With none, the log is one for [SSHD] and for sshd's usual patterns.
	Literals []string
}

// A Tally is the number of offences of each address.
type Tally map[netip.Addr]int

// Total returns the number of offences.
func (t Tally) Total() (n int) {
	for _, count := range t {
		n += count
	}
	return n
}

// Write writes the log, and returns the right answer for it.
func (l Log) Write(w io.Writer) (Tally, error) {
	r := rand.New(rand.NewPCG(1, 1))
	pool := offenderPool(r)
	literals := l.Literals
	if len(literals) == 0 {
		literals = []string{failed}
	}
	out, tally := bufio.NewWriter(w), Tally{}
	for i := range l.Lines {
		message, addr := innocent[r.IntN(len(innocent))], randomAddr(r)
		if r.IntN(4) == 0 {
			message, addr = literals[r.IntN(len(literals))]+" password for %s from %s port %d ssh2", pool[r.IntN(len(pool))]
			tally[addr]++
		}
		// fail2ban joins the lines of one process, so each line has its own.
		fmt.Fprintf(out, "%s gate sshd[%d]: ", timeOf(i).Format(time.Stamp), 1000+i%4_000_000)
		fmt.Fprintf(out, message+"\n", users[r.IntN(len(users))], addr, 1024+r.IntN(60_000))
	}
	return tally, out.Flush()
}

func offenderPool(r *rand.Rand) []netip.Addr {
	pool := make([]netip.Addr, offenders)
	for i := range pool {
		pool[i] = randomAddr(r)
	}
	return pool
}

// timeOf gives a log ten lines a second.
func timeOf(line int) time.Time {
	return time.Date(2026, time.January, 5, 0, 0, line/10, 0, time.UTC)
}

// Bytes is Write for a log that fits in memory.
func (l Log) Bytes() ([]byte, Tally) {
	var log bytes.Buffer
	tally, _ := l.Write(&log) // a Buffer never fails
	return log.Bytes(), tally
}

// randomAddr keeps clear of private and reserved IPv4 ranges, which tools treat differently.
func randomAddr(r *rand.Rand) netip.Addr {
	n := r.Uint64()
	if r.IntN(16) == 0 {
		return netip.AddrFrom16([16]byte{0x20, 0x01, 0x0d, 0xb8, byte(n), byte(n >> 8), 14: byte(n >> 16), 15: byte(n>>24) | 1})
	}
	firsts := [...]byte{2, 5, 23, 45, 61, 80, 91, 103, 118, 141, 185, 212}
	return netip.AddrFrom4([4]byte{firsts[r.IntN(len(firsts))], byte(n), byte(n >> 8), byte(n >> 16)})
}
