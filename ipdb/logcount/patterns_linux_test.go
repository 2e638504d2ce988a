package logcount_test

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/journaltest"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/logcount"
	"github.com/nftward/nftward/patterns"
)

func (r *rig) file(name, text string) *patterns.File {
	file, err := patterns.Read(name, strings.NewReader(text))
	require.NoError(r.t, err)
	return file
}

func (r *rig) startWith(files ...*patterns.File) (stop func()) {
	counter, err := logcount.NewForPatterns(r.t.Context(), r.engine, "shop", files, logcount.Options{})
	require.NoError(r.t, err)
	return r.start(counter)
}

func TestEachPatternChoosesItsSource(t *testing.T) {
	r, journal := newRig(t), journaltest.New(t)
	journal.UseAsSystem()
	r.startWith(
		r.file("ssh", "file = "+r.path+"-absent\njournal = _UID=0 _COMM=sshd\nports = 22\nrefused __IP__"),
		r.file("mail", "file = "+r.path+"\njournal = _UID=0 _COMM=imap\nports = 143\nunknown __IP__"),
		r.file("shop", "file = "+r.path+"\nports = all\nfailed __IP__"),
	)
	journal.Log("sshd", "refused 192.0.2.7")
	journal.Log("imap", "unknown 192.0.2.7")
	r.write("failed")
	r.await(func() bool { return r.tally().Count == 3 })
	require.ElementsMatch(t, []string{"ssh", "mail", "shop"}, r.tally().Labels)
}

func TestALineInTwoGlobsCountsOnce(t *testing.T) {
	r := newRig(t)
	r.startWith(
		r.file("first", "file = "+filepath.Dir(r.path)+"/*\nports = all\nfailed __IP__"),
		r.file("second", "file = "+r.path+"\nports = all\n(?:failed|refused) __IP__"),
	)
	r.write("failed", "refused")
	r.await(func() bool { return len(r.tally().Labels) == 2 })
	require.Equal(t, 2, r.tally().Count)
}

func TestPatternsGoOnFromACounterOfTheSameName(t *testing.T) {
	r := newRig(t)
	_, err := r.open(logcount.Options{})
	require.NoError(t, err)
	r.write("failed", "failed")
	stop := r.startWith(r.file("shop", "file = "+r.path+"\nports = all\nfailed __IP__"))
	r.await(func() bool { return r.tally().Count > 0 })
	stop()
	require.Equal(t, 2, r.tally().Count)
	require.Empty(t, r.get("shop/position"))
}

func TestALogThatComesBackStartsAtItsEnd(t *testing.T) {
	r := newRig(t)
	shop := r.file("shop", "file = "+r.path+"\nports = all\nfailed __IP__")
	r.startWith(shop)()
	r.startWith(r.file("other", "file = "+r.path+"-other\nports = all\nfailed __IP__"))()
	r.write("failed", "failed")
	r.startWith(shop)
	r.write("failed")
	r.await(func() bool { return r.tally().Count > 0 })
	require.Equal(t, 1, r.tally().Count)

	r.set("shop/inputs", `{"version":2}`)
	_, err := logcount.NewForPatterns(t.Context(), r.engine, "shop", []*patterns.File{shop}, logcount.Options{})
	require.ErrorIs(t, err, ipdb.ErrNewerFormat)
}

func TestPatternsThatCannotWorkAreRefused(t *testing.T) {
	r := newRig(t)
	for want, file := range map[string]*patterns.File{
		"a.patterns: it names no log": {Path: "a.patterns"},
		"no pattern file can ban":     {Glob: r.path, Ports: patterns.Ports{Kind: patterns.PortsTest}},
		"not a valid path or glob":    {Glob: "/var/log/["},
	} {
		_, err := logcount.NewForPatterns(t.Context(), r.engine, "shop", []*patterns.File{file}, logcount.Options{})
		require.ErrorContains(t, err, want)
		require.NoError(t, r.engine.Stats().Err)
	}
}

func TestAnEarlierPatternsLinesStillShowThatTheLogIsWritten(t *testing.T) {
	r, journal := newRig(t), journaltest.New(t)
	journal.UseAsSystem()
	r.startWith(
		r.file("first", "file = "+r.path+"\nports = all\nfailed __IP__"),
		r.file("second", "file = "+r.path+"\njournal = _UID=0 _COMM=sshd\nports = all\n(?:failed|refused) __IP__"),
	)
	r.write("failed")
	r.await(func() bool { return r.tally().Count == 1 })
	journal.Log("sshd", "failed 192.0.2.7")
	require.Never(t, func() bool { return r.tally().Count > 1 }, 2500*time.Millisecond, 50*time.Millisecond)
}

func TestAContainersLogAcrossRestarts(t *testing.T) {
	r := newRig(t)
	write := func(texts ...string) {
		log, err := os.OpenFile(r.path+".json", os.O_APPEND|os.O_CREATE|os.O_WRONLY, 0o600)
		require.NoError(t, err)
		defer log.Close()
		for _, text := range texts {
			fmt.Fprintf(log, `{"log":%q,"stream":"stdout","time":"2026-01-05T10:00:00Z"}`+"\n", text)
		}
	}
	write("started\n")
	file := r.file("shop", "file = "+r.path+"-absent or "+r.path+".json\nprogram = shop\nports = all\n^failed \\S+ __IP__$")
	counter, err := logcount.NewForPatterns(t.Context(), r.engine, "shop", []*patterns.File{file}, logcount.Options{})
	require.NoError(t, err)
	stop := r.start(counter)
	write("harmless\n", "failed a 192.0.2.7\n", "failed ")
	r.await(func() bool { return counter.Activity()[r.path+".json"].Lines == 3 && r.tally().Count == 1 })
	stop()
	activity := counter.Activity()[r.path+".json"]
	require.EqualValues(t, 1, activity.Matches)
	require.WithinDuration(t, time.Now(), activity.LastMatch, time.Hour)

	write("b 192.0.2.7\n", "a client's text: ")
	stop = r.startWith(file)
	r.await(func() bool { return r.tally().Count == 2 })
	stop()

	write("failed c 192.0.2.7\n", "failed d 192.0.2.7\n")
	r.startWith(file)
	r.await(func() bool { return r.tally().Count > 2 })
	require.Equal(t, 3, r.tally().Count, "the end of a line is no line")
}

func TestOneJournalctlServesAllThePatterns(t *testing.T) {
	r, journal := newRig(t), journaltest.New(t)
	journal.UseAsSystem()
	var files []*patterns.File
	for _, program := range []string{"a", "b", "c"} {
		files = append(files, r.file(program, "journal = _UID=0 _COMM="+program+"\nports = all\nfailed __IP__"))
	}
	r.startWith(files...)
	r.await(func() bool {
		running := slices.Collect(maps.Values(journaltest.Readers(journal.Dir)))
		return len(running) == 1 && strings.Count(running[0], "_COMM=") == len(files)
	})
	for _, file := range files {
		journal.Log(file.Name, "failed 192.0.2.7")
	}
	r.await(func() bool { return len(r.tally().Labels) == len(files) })
	require.Equal(t, len(files), r.tally().Count)
}
