package logtail_test

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/journaltest"
	"github.com/nftward/nftward/patterns/logtail"
)

func messages(t *testing.T, source logtail.Journal) (all []string) {
	require.NoError(t, source.Read(t.Context(), nil, func(c logtail.Chunk) error {
		for line := range strings.Lines(string(c.Lines)) {
			_, message, _ := strings.Cut(strings.TrimSpace(line), ": ")
			all = append(all, message)
		}
		return nil
	}))
	return all
}

func TestJournalSenders(t *testing.T) {
	j := journaltest.New(t)
	for uid, name := range map[int]string{0: "root", 33: "daemon", 1000: "person"} {
		j.UID = uid
		j.Log("app", name)
	}
	source := logtail.Journal{Directory: j.Dir, FromStart: true, Matches: []string{"MESSAGE=root", "MESSAGE=daemon", "MESSAGE=person"}}
	source.Senders = logtail.SendersSystem
	require.ElementsMatch(t, []string{"root", "daemon"}, messages(t, source))
	source.Senders, source.Matches = logtail.SendersAll, nil
	require.ElementsMatch(t, []string{"started", "root", "daemon", "person"}, messages(t, source))
}

func TestJournalSince(t *testing.T) {
	j, noon := journaltest.New(t), time.Date(2026, time.May, 1, 12, 0, 0, 0, time.UTC)
	for i, message := range []string{"old", "recent", "new"} {
		j.Start = noon.Add(time.Duration(i) * time.Minute)
		j.Log("app", message)
	}
	for since, want := range map[time.Duration][]string{-time.Hour: {"old", "recent", "new"}, time.Minute: {"recent", "new"}, time.Hour: nil} {
		require.Equal(t, want, messages(t, logtail.Journal{Directory: j.Dir, Matches: []string{"_COMM=app"}, Since: noon.Add(since)}), since)
	}
}
