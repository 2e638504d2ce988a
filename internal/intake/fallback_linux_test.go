package intake_test

import (
	"errors"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/intake"
	"github.com/nftward/nftward/internal/journaltest"
	"github.com/nftward/nftward/internal/offences"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/patterns"
	"github.com/nftward/nftward/patterns/logtail"
)

// A host has a daemon that may log to a file, to the journal or to both.
type host struct {
	*store
	t       *testing.T
	log     string
	journal *journaltest.Journal
}

func newHost(t *testing.T) *host {
	t.Parallel()
	return &host{store: newStore(), t: t, log: filepath.Join(t.TempDir(), "auth.log"), journal: journaltest.New(t)}
}

func (h *host) intake() *intake.Intake[ipdb.Offence] {
	file, err := patterns.Read("ssh.patterns", strings.NewReader("file = "+h.log+"\njournal = _UID=0 _COMM=sshd\nports = 22\nfailed from __IP__$\n"))
	require.NoError(h.t, err)
	in := offences.Groups([]*patterns.File{file})[0].Input(offences.Options{JournalDir: h.journal.Dir, Logger: slog.New(slog.DiscardHandler)})
	in.Checkpoints = intake.Names{Position: "position", State: "state"}
	return h.store.intake(in)
}

func (h *host) start() (stop func()) {
	in := h.intake()
	require.NoError(h.t, in.Start(h.t.Context()))
	return run(h.t, in)
}

func (h *host) scan() { require.NoError(h.t, h.intake().Read(h.t.Context())) }

func (h *host) toFile(addr string, n int) {
	f, err := os.OpenFile(h.log, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	require.NoError(h.t, err)
	_, err = f.WriteString(strings.Repeat("Jan  1 00:00:00 host sshd[1]: failed from "+addr+"\n", n))
	require.NoError(h.t, errors.Join(err, f.Close()))
}

func (h *host) toJournal(addr string, n int) {
	h.journal.Log("sshd", slices.Repeat([]string{"failed from " + addr}, n)...)
}

func (h *host) await(addr string, n int) {
	h.t.Helper()
	require.Eventually(h.t, func() bool { return h.count(netip.MustParseAddr(addr)) >= n }, time.Minute, 5*time.Millisecond)
}

func (h *host) counted(want map[string]int) {
	h.t.Helper()
	got := map[string]int{}
	for addr, n := range h.all() {
		got[addr.String()] = n
	}
	require.Equal(h.t, want, got)
}

func (h *host) checkpoint(name string) []byte {
	value, _ := h.Checkpoint(h.t.Context(), name)
	return value
}

func (h *host) onJournal() bool { return logtail.IsJournalPosition(h.checkpoint("position")) }

const one, two, three = "192.0.2.1", "192.0.2.2", "192.0.2.3"

func TestAStaleLogGivesWayToTheJournal(t *testing.T) {
	for name, oldLines := range map[string]int{"empty": 0, "with old lines": 2} {
		t.Run(name, func(t *testing.T) {
			h := newHost(t)
			h.toFile(three, oldLines)
			h.toJournal(three, 2)
			stop := h.start()
			h.toJournal(one, 3)
			h.await(one, 3)
			stop()
			require.True(t, h.onJournal())
			h.toJournal(two, 2)
			h.start()
			h.await(two, 2)
			h.counted(map[string]int{one: 3, two: 2})
		})
	}
}

func TestALineInBothCountsOnce(t *testing.T) {
	h := newHost(t)
	h.toFile(one, 0)
	stop := h.start()
	h.toFile(one, 3)
	h.toJournal(one, 3)
	h.await(one, 3)
	stop()
	h.toJournal(two, 2)
	h.toFile(two, 2)
	h.scan()
	h.scan()
	h.counted(map[string]int{one: 3, two: 2})
	require.False(t, h.onJournal())
}

func TestLinesThatSyslogWritesLateDoNotCountAgain(t *testing.T) {
	h := newHost(t)
	h.toFile(one, 0)
	h.start()
	h.toJournal(one, 3)
	h.await(one, 3)
	h.toFile(one, 4)
	h.toFile(two, 1)
	h.await(two, 1)
	h.counted(map[string]int{one: 4, two: 1})
	require.False(t, h.onJournal())
}

func TestALogThatAppearsTakesOver(t *testing.T) {
	h := newHost(t)
	h.start()
	require.True(t, h.onJournal())
	h.toFile(one, 2)
	h.await(one, 2)
	h.counted(map[string]int{one: 2})
}

func TestTheJournalTakesOverWhenSyslogStops(t *testing.T) {
	h := newHost(t)
	h.toFile(one, 0)
	stop := h.start()
	h.toJournal(one, 1)
	h.toFile(one, 1)
	h.await(one, 1)
	require.Eventually(t, func() bool { // the journal is left alone for a while
		h.toJournal(two, 1)
		return h.count(netip.MustParseAddr(two)) > 0
	}, time.Minute, 500*time.Millisecond)
	stop()
	require.True(t, h.onJournal())
	require.Equal(t, 1, h.count(netip.MustParseAddr(one)))
}

func TestScansChooseToo(t *testing.T) {
	h := newHost(t)
	h.toFile(one, 0)
	h.scan()
	h.toJournal(one, 3)
	h.scan()
	h.counted(map[string]int{one: 3})

	h.toJournal(two, 2)
	h.toFile(two, 2)
	h.scan()
	require.False(t, h.onJournal())
	h.scan()
	h.counted(map[string]int{one: 3, two: 2})

	h.toJournal(three, 1) // its old place in the journal is not used again
	h.scan()
	h.counted(map[string]int{one: 3, two: 2, three: 1})
}
