package intake

import (
	"bytes"
	"errors"
	"net/netip"
	"regexp"
	"slices"
	"time"

	"github.com/nftward/nftward/internal/health"
)

const (
	// So many missed failures in a row show that the patterns do not fit the log. More are
	// needed once they have matched, since a log may hold other daemons' failures too.
	maxMissed, maxMissedAfterMatch = 20, 200
	// maxExempt offences that nobody can be banned for, in a day with no other, show that a proxy hides the clients.
	maxExempt = 20
	// Such a finding ends with the lines that show it.
	yieldMemory = 24 * time.Hour
	// sampleBytes bounds the work on a chunk without a match.
	sampleBytes = 8 << 10
)

// A yield tells whether the lines of an input can lead to any ban.
type yield struct {
	matched        bool
	bannable       time.Time // the last offence of an address that is not exempt
	missed, exempt streak
}

// A streak is lines of one sort, with no line of the opposite sort between them.
type streak struct {
	length int
	first  string
	last   time.Time
}

func (s *streak) add(example string) {
	if s.length++; s.length == 1 {
		s.first = example
	}
	s.last = time.Now()
}

func (s *streak) reaches(length int) bool {
	return s.length >= length && time.Since(s.last) < yieldMemory
}

// addOffenders takes the addresses that a chunk's matches name, of which the last few are enough.
func (y *yield) addOffenders(addrs []netip.Addr, exempt func(netip.Prefix) bool) {
	y.matched, y.missed = true, streak{}
	for _, addr := range addrs {
		if addr = addr.Unmap(); addr.IsValid() && exempt(netip.PrefixFrom(addr, addr.BitLen())) {
			y.exempt.add(addr.String())
		} else {
			y.exempt, y.bannable = streak{}, time.Now()
		}
	}
}

// addUnmatched takes lines in which nothing was found.
func (y *yield) addUnmatched(lines []byte) {
	if y.missed.length >= maxMissedAfterMatch && time.Since(y.missed.last) < time.Minute {
		return
	}
	for line := range bytes.Lines(lines[:min(len(lines), sampleBytes)]) {
		if looksLikeFailure(line) {
			y.missed.add(string(bytes.TrimSpace(line[:min(len(line), 512)])))
		}
	}
}

var (
	failureWords = [][]byte{
		[]byte("fail"), []byte("invalid user"), []byte("access denied"), []byte("incorrect"),
		[]byte("wrong password"), []byte("unauthorized"), []byte(`"status":401`),
	}
	loginWords  = regexp.MustCompile(`auth|log ?in|logon|passw|user|sasl|"status":401`)
	addressLike = regexp.MustCompile(`\d{1,3}(\.\d{1,3}){3}|[\da-f]{1,4}(:[\da-f]{0,4}){2,7}`)
)

// looksLikeFailure reports whether a line speaks of a failed login, and of a public address.
// A web server's lines are left out, since any visitor chooses their words. So are a jail's own.
func looksLikeFailure(line []byte) bool {
	line = bytes.ToLower(line)
	if !slices.ContainsFunc(failureWords, func(word []byte) bool { return bytes.Contains(line, word) }) ||
		bytes.Contains(line, []byte(` http/`)) || bytes.Contains(line, []byte(`fail2ban`)) || !loginWords.Match(line) {
		return false
	}
	return slices.ContainsFunc(addressLike.FindAll(line, 8), func(text []byte) bool {
		addr, err := netip.ParseAddr(string(text))
		return err == nil && addr.IsGlobalUnicast() && !addr.IsPrivate()
	})
}

func (y *yield) err() error {
	var missed, exempt error
	if y.missed.reaches(maxMissedAfterMatch) || !y.matched && y.missed.reaches(maxMissed) {
		missed = health.Problem{
			Kind: health.LogUnreadable, Cause: "it has lines that look like failed logins, and no pattern matches them", Evidence: y.missed.first,
			Remedy: `give the daemon's log its usual format, or add a pattern; "nftfw match" and "nftjail regex" try one`,
		}
	}
	if y.exempt.reaches(maxExempt) && time.Since(y.bannable) > yieldMemory {
		exempt = health.Problem{
			Kind: health.ProxyOffenders, Cause: "its offences all come from addresses that are never banned, as a proxy's would", Evidence: y.exempt.first,
			Remedy: "behind a proxy, make the daemon log the client's own address, and ban at the proxy; otherwise mend the device that keeps failing",
		}
	}
	return errors.Join(missed, exempt)
}
