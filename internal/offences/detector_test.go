package offences

import (
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/fixture"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/patterns"
	"github.com/nftward/nftward/patterns/envelope"
	"github.com/nftward/nftward/patterns/logtail"
	"github.com/nftward/nftward/patterns/stock"
)

func sshDetector(tb testing.TB) *Detector {
	file, err := stock.Load("openssh")
	require.NoError(tb, err)
	matcher, err := patterns.New([]*patterns.File{file}, patterns.Options{})
	require.NoError(tb, err)
	return NewDetector(matcher, Options{Logger: slog.New(slog.DiscardHandler)})
}

func detect(t *testing.T, d *Detector, log string, records ...string) int {
	const prefix = "2026-01-05T10:00:00Z stdout "
	lines := prefix + strings.Join(records, "\n"+prefix) + "\n"
	found, err := d.Detect(t.Context(), logtail.Chunk{Path: log, Log: log, Format: envelope.CRI, Lines: []byte(lines)})
	require.NoError(t, err)
	return len(found)
}

func TestDetectorStateVersion2Opens(t *testing.T) {
	const failed = "Failed password for a from 203.0.113.7 port 1 ssh2"
	state := fixture.Text(t, "v2", "detector", func() string {
		d := sshDetector(t)
		detect(t, d, "a.log", "F "+failed, "P Failed password ")
		detect(t, d, "b.log", "P a client's text: ")
		state, _ := d.MarshalBinary()
		return string(state)
	})
	d := sshDetector(t)
	require.NoError(t, d.UnmarshalBinary([]byte(state)))
	require.Zero(t, detect(t, d, "b.log", "F "+failed))
	require.Zero(t, detect(t, d, "c.log", "F Connection closed by authenticating user a 203.0.113.7 port 1 [preauth]"))
	require.Equal(t, 1, detect(t, d, "a.log", "F for a from 203.0.113.7 port 2 ssh2"))

	now, err := d.MarshalBinary()
	require.NoError(t, err)
	require.NoError(t, new(stock.Once).UnmarshalBinary(now), "without fragments it is version 1")
	for _, newer := range []string{"\x03", "\x02\x01\x02\x01", "\x02\x04\x01\x00\x01\x02\x01"} {
		require.ErrorIs(t, d.UnmarshalBinary([]byte(newer)), ipdb.ErrNewerFormat)
	}
	require.ErrorContains(t, d.UnmarshalBinary([]byte(state[:9])), "damaged")
}

func FuzzDetectorState(f *testing.F) {
	f.Add([]byte("\x02\x09\x01\x01a\x05\x01\x01\x01\x01\x00\x01"))
	d := sshDetector(f)
	f.Fuzz(func(t *testing.T, state []byte) {
		if d.UnmarshalBinary(state) == nil {
			again, err := d.MarshalBinary()
			require.NoError(t, err)
			require.NoError(t, d.UnmarshalBinary(again))
		}
	})
}

func TestPlace(t *testing.T) {
	dir := t.TempDir()
	file, err := patterns.Read("a", strings.NewReader(strings.ReplaceAll("file = @/a/log or @/b/log or @/c/*.log\n__IP__", "@", dir)))
	require.NoError(t, err)
	require.Equal(t, dir+"/a/log", Place(file))
	require.NoError(t, os.Mkdir(filepath.Join(dir, "b"), 0o700))
	require.NoError(t, os.Mkdir(filepath.Join(dir, "c"), 0o700))
	require.Equal(t, dir+"/b/log", Place(file))
	require.NoError(t, os.WriteFile(filepath.Join(dir, "c/x.log.1"), nil, 0o600))
	require.Equal(t, dir+"/c/*.log", Place(file))
	file.Glob = "/elsewhere"
	require.Equal(t, "/elsewhere", Place(file))
}
