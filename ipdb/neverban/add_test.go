package neverban_test

import (
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/ipdb/neverban"
)

func TestAddKeepsTheFileAsItWasSaved(t *testing.T) {
	wide := func(text string) string { return strings.Join(strings.Split(text, ""), "\x00") + "\x00" }
	for old, added := range map[string]string{
		"":                                 "198.51.100.7 # a\\nb\n",
		"192.0.2.1":                        "\n198.51.100.7 # a\\nb\n",
		"\ufeff192.0.2.1\r\n# note":        "\r\n198.51.100.7 # a\\nb\r\n",
		"\xff\xfe" + wide("192.0.2.1\r\n"): wide("198.51.100.7 # a\\nb\r\n"),
	} {
		path := filepath.Join(t.TempDir(), "new", "list")
		if old != "" {
			require.NoError(t, os.MkdirAll(filepath.Dir(path), 0o755))
			require.NoError(t, os.WriteFile(path, []byte(old), 0o644))
		}
		for _, isNew := range []bool{true, false} {
			got, err := neverban.Add(path, netip.MustParsePrefix("::ffff:198.51.100.7/128"), "a\nb")
			require.NoError(t, err)
			require.Equal(t, isNew, got)
		}
		text, err := os.ReadFile(path)
		require.NoError(t, err)
		require.Equal(t, old+added, string(text))
	}
}

func TestAddReportsOtherBadLines(t *testing.T) {
	path := filepath.Join(t.TempDir(), "list")
	require.NoError(t, os.WriteFile(path, []byte("office\n"), 0o644))
	added, err := neverban.Add(path, netip.MustParsePrefix("198.51.100.0/24"), "")
	require.True(t, added)
	require.ErrorContains(t, err, path+":1:")
}
