package shipped

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/patterns/stock"
)

func TestEveryVersionIsListed(t *testing.T) {
	for _, name := range stock.Names() {
		if version := Version(name, content(name)); !strings.Contains(versions, version) {
			t.Errorf("add this line to versions.txt, or copies of it will pass for edited: %s", version)
		}
	}
}

func TestDescribe(t *testing.T) {
	var optIn []string
	for _, name := range stock.Names() {
		info := Describe(name)
		assert.Regexp(t, `^[^#\n]+: [^#\n]+\.$`, info.Summary)
		assert.NotContains(t, info.Note, "\n", name)
		if info.OptIn {
			optIn = append(optIn, name)
		} else {
			assert.True(t, signs[name] != "" || Present(name), "nothing would enable %s", name)
		}
	}
	require.Equal(t, strings.Fields("gitea grafana mysql openssh-scanners postfix-abuse postgresql roundcube vaultwarden web-probes wordpress"), optIn)
	require.Equal(t, `add "security => security" to [logfiles] in logger.conf.`, Describe("asterisk").Note)
}

func TestPresent(t *testing.T) {
	bin := t.TempDir()
	t.Setenv("PATH", bin)
	require.NoError(t, os.WriteFile(filepath.Join(bin, "forgejo"), nil, 0o700))
	require.True(t, Present("gitea"))
	require.True(t, Present("openssh"))
	require.False(t, Present("wordpress"))
}

func stateIn(t *testing.T, d Dir, name string) State {
	c, err := d.Look(name)
	require.NoError(t, err)
	return c.State
}

func changes(t *testing.T, do func(string) (bool, error), name string) bool {
	changed, err := do(name)
	require.NoError(t, err)
	return changed
}

func TestEnableAndDisableKeepEdits(t *testing.T) {
	d := Dir{Path: filepath.Join(t.TempDir(), "patterns.d"), SSHPorts: func() []uint16 { return []uint16{22, 2222} }}
	require.Equal(t, Absent, stateIn(t, d, "dropbear"))
	require.True(t, changes(t, d.Enable, "dropbear"))
	require.False(t, changes(t, d.Enable, "dropbear"))
	c, _ := d.Look("dropbear")
	require.Equal(t, Current, c.State)
	require.Contains(t, string(c.text), "\nports = 22,2222\n")

	edited := []byte(string(c.text) + "mine __IP__\n")
	require.NoError(t, os.WriteFile(c.Path, edited, 0o600))
	require.False(t, changes(t, d.Update, "dropbear"))
	require.True(t, changes(t, d.Disable, "dropbear"))
	require.NoFileExists(t, c.Path)
	require.Equal(t, Disabled, stateIn(t, d, "dropbear"))
	require.True(t, changes(t, d.Enable, "dropbear"))
	c, _ = d.Look("dropbear")
	require.Equal(t, Copy{c.Path, Edited, edited}, c)

	require.NoError(t, os.WriteFile(c.Path+".disabled", []byte("older edits"), 0o600))
	_, err := d.Disable("dropbear")
	require.ErrorContains(t, err, "in the way")
}

func TestTheFirstReleasesFilesAreUpdated(t *testing.T) {
	paths, _ := filepath.Glob("testdata/*.patterns")
	require.Len(t, paths, 7)
	for _, path := range paths {
		text, err := os.ReadFile(path)
		require.NoError(t, err)
		d, name := Dir{Path: t.TempDir()}, strings.TrimSuffix(filepath.Base(path), extension)
		saved := "\ufeff" + strings.NewReplacer("\n", "\r\n", "ports = 22", "ports = 2222").Replace(string(text))
		require.NoError(t, os.WriteFile(filepath.Join(d.Path, name+".pattern"), []byte(saved), 0o600))
		require.Equal(t, Behind, stateIn(t, d, name), name)
		require.True(t, changes(t, d.Update, name))
		c, _ := d.Look(name)
		require.Equal(t, strings.Replace(string(content(name)), "ports = 22\n", "ports = 2222\n", 1), string(c.text))
		require.Equal(t, Current, c.State)
	}
}
