//go:build linux

package main

import (
	"io"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func FuzzConfig(f *testing.F) {
	f.Add("[Locations]\nsysetc = .\nsysvar=${sysetc}/v\n[Nftfwedit]\nA=b.c\n", "block_after=5,date_fmt=%d, %m")
	dir := f.TempDir()
	f.Fuzz(func(t *testing.T, text, option string) {
		writeFiles(t, dir, map[string]string{"config.ini": text})
		c, err := configSource{file: dir, options: []string{option}, roots: []string{dir}}.read()
		if err == nil {
			require.True(t, strings.HasPrefix(c.Dir, "/") && strings.HasPrefix(c.StateDir, "/"))
		}
	})
}

func FuzzCounters(f *testing.F) {
	f.Add(`{"nftables":[{"rule":{"family":"ip","chain":"input","expr":[{"counter":{"packets":3}},{"jump":{"target":"incoming"}}]}},
{"rule":{"family":"ip","chain":"incoming","expr":[{"match":{"left":{"payload":{"field":"dport"}},"right":{"set":[1,{"range":[2,3]}]}}},{"accept":null}]}}]}`)
	f.Fuzz(func(t *testing.T, text string) {
		var out strings.Builder
		a := &app{stdout: &out, stderr: io.Discard}
		if a.analyse(anFlags{}, "saved", strings.NewReader(text)) == nil {
			require.NotContains(t, out.String(), "\x1b")
		}
	})
}
